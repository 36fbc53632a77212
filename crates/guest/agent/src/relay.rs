//! Passes on to Dom0 all that the node's programs write, at the moment that they write it.
//!
//! Its threads outrank everything else in the node, and each vCPU has its own. So one of them runs
//! as soon as a write's system call ends, before the writer can do anything else. A crash cannot
//! overtake a line, and a line's time is that of its write.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::Result;
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::Pid;
use vtsim_channel::read_tsc;
use vtsim_protocol::agent::{FromAgent, Stream};

use crate::dom0::Sender;
use crate::ffi::{self, Priority};
use crate::output::{Device, Output};
use crate::reports::Reports;
use crate::tty_writes::TtyWrites;

/// A write wakes them all, at the writer's cost. Beyond this, vCPUs share one.
const MAX_THREADS: usize = 8;
/// The keys of the sources that are no [`Output`].
const REPORTS: u64 = u64::MAX;
const TTY_WRITES: u64 = u64::MAX - 1;

#[derive(Clone)]
pub struct Relay(Arc<Shared>);

struct Shared {
    dom0: Arc<Sender>,
    /// One for each thread. Each has every source.
    polls: Vec<Epoll>,
    sources: Mutex<Sources>,
}

struct Sources {
    outputs: BTreeMap<u64, Output>,
    next_key: u64,
    is_for_anyone: bool,
    reports: Reports,
    tty_writes: Option<TtyWrites>,
}

impl Relay {
    pub fn start(dom0: Arc<Sender>) -> Result<Self> {
        let vcpus = thread::available_parallelism()?.get();
        let polls =
            (0..vcpus.min(MAX_THREADS)).map(|_| Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC));
        let (reports, pipes) = Reports::create()?;
        let relay = Self(Arc::new(Shared {
            dom0,
            polls: polls.collect::<Result<_, _>>()?,
            sources: Mutex::new(Sources {
                outputs: BTreeMap::new(),
                next_key: 0,
                is_for_anyone: false,
                reports,
                tty_writes: TtyWrites::open(),
            }),
        }));
        let mut sources = relay.sources();
        for pipe in pipes {
            relay.add(&mut sources, pipe)?;
        }
        if let Some(descriptor) = sources.reports.descriptor() {
            relay.watch(descriptor, REPORTS)?;
        }
        if let Some(writes) = &sources.tty_writes {
            relay.watch(writes.as_fd(), TTY_WRITES)?;
        }
        drop(sources);
        for index in 0..relay.0.polls.len() {
            let relay = relay.clone();
            thread::Builder::new().spawn(move || {
                let Err(error) = relay.serve(index, vcpus);
                let failure = FromAgent::Failed(format!("{error:#}"));
                relay.0.dom0.send(&failure).ok();
                std::process::exit(1)
            })?;
        }
        Ok(relay)
    }

    /// A container's entry point may change its user, and then open /dev/stdout.
    pub fn let_anyone_reopen(&self) {
        self.sources().is_for_anyone = true;
    }

    /// Returns the command's end of a new output.
    pub fn open(&self, stream: Stream, device: Device) -> Result<OwnedFd> {
        let (output, writer) = Output::open(stream, device)?;
        let mut sources = self.sources();
        if sources.is_for_anyone {
            fchmod(&writer, Mode::from_bits_truncate(0o666))?;
        }
        let key = self.add(&mut sources, output)?;
        if let (Device::Terminal, Some(writes)) = (device, &mut sources.tty_writes) {
            writes.watch(writer.as_fd(), key)?;
        }
        Ok(writer)
    }

    /// Passes on all that has been written by now.
    pub fn flush(&self) -> Result<()> {
        let mut sources = self.sources();
        for key in Vec::from_iter(sources.outputs.keys().copied()) {
            for _ in 0..sources.outputs[&key].reads_to_empty()? {
                self.pass_on(&mut sources, key)?;
            }
        }
        self.pass_on(&mut sources, REPORTS)
    }

    fn sources(&self) -> MutexGuard<'_, Sources> {
        let sources = self.0.sources.lock();
        sources.unwrap_or_else(PoisonError::into_inner)
    }

    fn add(&self, sources: &mut Sources, output: Output) -> Result<u64> {
        let key = sources.next_key;
        sources.next_key += 1;
        self.watch(output.as_fd(), key)?;
        sources.outputs.insert(key, output);
        Ok(key)
    }

    fn watch(&self, source: BorrowedFd, key: u64) -> Result<()> {
        for poll in &self.0.polls {
            poll.add(source, EpollEvent::new(EpollFlags::EPOLLIN, key))?;
        }
        Ok(())
    }

    fn serve(&self, index: usize, vcpus: usize) -> Result<std::convert::Infallible> {
        let mut own = CpuSet::new();
        for vcpu in (index..vcpus).step_by(MAX_THREADS) {
            own.set(vcpu)?;
        }
        sched_setaffinity(Pid::from_raw(0), &own)?;
        ffi::take_priority(Priority::Relay)?;
        let mut ready = [EpollEvent::empty(); 16];
        loop {
            let count = match self.0.polls[index].wait(&mut ready, EpollTimeout::NONE) {
                Err(Errno::EINTR) => continue,
                count => count?,
            };
            let mut sources = self.sources();
            for event in &ready[..count] {
                self.pass_on(&mut sources, event.data())?;
            }
        }
    }

    /// Another thread may have emptied the source, or closed it.
    fn pass_on(&self, sources: &mut Sources, key: u64) -> Result<()> {
        let tsc = read_tsc();
        match (key, &mut sources.tty_writes) {
            (REPORTS, _) => (sources.reports).serve(|stream, bytes| self.send(stream, tsc, bytes)),
            (TTY_WRITES, Some(writes)) => (writes.written()?.into_iter())
                .try_for_each(|key| self.pass_on_output(sources, key, tsc)),
            _ => self.pass_on_output(sources, key, tsc),
        }
    }

    fn pass_on_output(&self, sources: &mut Sources, key: u64, tsc: u64) -> Result<()> {
        let Some(output) = sources.outputs.get_mut(&key) else {
            return Ok(());
        };
        let bytes = match (output.device, &mut sources.tty_writes) {
            (Device::Terminal, Some(writes)) => writes.read(output)?,
            _ => output.read()?,
        };
        self.send(output.stream, tsc, bytes)?;
        if !output.is_open {
            // A child that has yet to execute its program would keep it in the polls.
            for poll in &self.0.polls {
                poll.delete(&*output)?;
            }
            sources.outputs.remove(&key);
        }
        Ok(())
    }

    fn send(&self, stream: Stream, tsc: u64, bytes: Vec<u8>) -> Result<()> {
        match bytes.is_empty() {
            true => Ok(()),
            false => self.0.dom0.send(&FromAgent::Output { stream, tsc, bytes }),
        }
    }
}
