//! Lets the daemon know when a host's kernel has finished with the nodes' frames.
//!
//! The kernel threads that move frames get a real-time priority, and the daemon the one just below.
//! So whenever the daemon runs on a CPU, none of those threads has anything left to do there.

use std::cell::RefCell;
use std::{fs, io};

use anyhow::{Context, Result};
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use vtsim_libxc::DomainId;

const SELF: Pid = Pid::from_raw(0);
const DAEMON_PRIORITY: i32 = 1;
const KERNEL_PRIORITY: i32 = 2;
/// Work on one CPU may wake a thread on another that the daemon has just visited. That thread wakes
/// no further one, so a second round is enough.
const ROUNDS: usize = 2;

/// Dropping it gives every thread the ordinary policy again.
pub struct Priorities {
    cpus: CpuSet,
    raised: RefCell<Vec<Pid>>,
}

/// 0 is the ordinary policy.
#[allow(unsafe_code)]
fn set_priority(thread: Pid, sched_priority: i32) -> io::Result<()> {
    let policy = if sched_priority == 0 {
        libc::SCHED_OTHER
    } else {
        libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK
    };
    // SAFETY: the pointer is to a whole `sched_param`, which the kernel only reads.
    nix::Error::result(unsafe {
        libc::sched_setscheduler(
            thread.as_raw(),
            policy,
            &libc::sched_param { sched_priority },
        )
    })?;
    Ok(())
}

impl Priorities {
    pub fn raise() -> Result<Self> {
        set_priority(SELF, DAEMON_PRIORITY).context("cannot get a real-time priority")?;
        let priorities = Self {
            cpus: sched_getaffinity(SELF)?,
            raised: vec![SELF].into(),
        };
        priorities.raise_kernel_threads("ksoftirqd/")?;
        Ok(priorities)
    }

    pub fn raise_netback(&self, domain: DomainId) -> Result<()> {
        self.raise_kernel_threads(&format!("vif{}.", domain.0))
    }

    fn raise_kernel_threads(&self, prefix: &str) -> Result<()> {
        for process in fs::read_dir("/proc")?.flatten() {
            let read = |name| fs::read_to_string(process.path().join(name)).unwrap_or_default();
            let thread = process
                .file_name()
                .to_string_lossy()
                .parse()
                .map(Pid::from_raw);
            if let Ok(thread) = thread
                && read("comm").starts_with(prefix)
                && read("cmdline").is_empty()
            {
                set_priority(thread, KERNEL_PRIORITY)
                    .with_context(|| format!("cannot raise {}", read("comm").trim()))?;
                self.raised.borrow_mut().push(thread);
            }
        }
        Ok(())
    }

    /// Runs on each CPU in turn. By then the kernel has finished with every frame that it had before.
    pub fn wait_for_kernel(&self) -> Result<()> {
        for _ in 0..ROUNDS {
            for cpu in (0..CpuSet::count()).filter(|&cpu| self.cpus.is_set(cpu) == Ok(true)) {
                let mut only = CpuSet::new();
                only.set(cpu)?;
                sched_setaffinity(SELF, &only)?;
            }
        }
        Ok(sched_setaffinity(SELF, &self.cpus)?)
    }
}

impl Drop for Priorities {
    fn drop(&mut self) {
        for &thread in self.raised.get_mut().iter() {
            set_priority(thread, 0).ok();
        }
    }
}
