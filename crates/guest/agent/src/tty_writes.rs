//! Makes a write to a terminal reach the relay as promptly as one to a pipe.
//!
//! Linux hands a terminal's bytes over in a worker thread, which on a busy node would wait its turn.
//! So inotify tells of the write itself, and those workers get the agent's priority.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use nix::unistd::{Pid, ttyname};

use crate::ffi::{self, Priority};
use crate::output::Output;

const KERNEL_THREADS: &str = "/proc/2/task/2/children";
/// A read that takes longer has waited for a worker that is new, or has had very much to copy.
const PROMPT_READ: Duration = Duration::from_micros(100);

pub struct TtyWrites {
    inotify: Inotify,
    /// The relay's key for each terminal.
    keys: BTreeMap<WatchDescriptor, u64>,
    known_threads: BTreeSet<i32>,
}

impl TtyWrites {
    /// None in a kernel without inotify.
    pub fn open() -> Option<Self> {
        Some(Self {
            inotify: Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?,
            keys: BTreeMap::new(),
            known_threads: BTreeSet::new(),
        })
    }

    pub fn watch(&mut self, slave: BorrowedFd, key: u64) -> Result<()> {
        let watch = (self.inotify).add_watch(&ttyname(slave)?, AddWatchFlags::IN_MODIFY)?;
        self.keys.insert(watch, key);
        self.promote_workers();
        Ok(())
    }

    /// The keys of the terminals that have been written to since the last call.
    pub fn written(&self) -> Result<Vec<u64>> {
        let events = match self.inotify.read_events() {
            Err(Errno::EAGAIN) => Vec::new(),
            events => events?,
        };
        let keys = events.iter().filter_map(|event| self.keys.get(&event.wd));
        Ok(keys.copied().collect())
    }

    /// A read waits for the worker that has the terminal's bytes.
    pub fn read(&mut self, master: &mut Output) -> Result<Vec<u8>> {
        let began = Instant::now();
        let bytes = master.read()?;
        if began.elapsed() > PROMPT_READ {
            self.promote_workers();
        }
        Ok(bytes)
    }

    /// A worker may have to wait for kthreadd, process 2, to make the next one.
    fn promote_workers(&mut self) {
        let list = fs::read_to_string(KERNEL_THREADS).unwrap_or_default();
        let threads = list.split_whitespace().filter_map(|word| word.parse().ok());
        for thread in threads.chain([2]) {
            let name = || fs::read_to_string(format!("/proc/{thread}/comm")).unwrap_or_default();
            if self.known_threads.insert(thread) && (thread == 2 || name().starts_with("kworker/u"))
            {
                ffi::give_priority(Pid::from_raw(thread), Priority::Relay).ok();
            }
        }
    }
}

impl AsFd for TtyWrites {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}
