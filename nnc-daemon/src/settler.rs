//! Tells Xen when Dom0 has done its part, on a machine where Dom0 has other work and is never idle.
//!
//! The kernel threads that move frames get a real-time priority, and the daemon the one just below.
//! Whenever the daemon runs on a CPU, none of them has anything left to do there.

use std::{fs, io};

use anyhow::{Context, Result};
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use nsx_abi::control::Op;
use vtsim_libxc::DomainId;

use crate::clocks::Clocks;

const SELF: Pid = Pid::from_raw(0);
const DAEMON_PRIORITY: i32 = 1;
const KERNEL_PRIORITY: i32 = 2;
/// Work on one CPU may wake a thread on another that has just been visited, but that wakes no more.
const ROUNDS: usize = 2;

pub struct Settler<'a> {
    clocks: &'a Clocks,
    cpus: CpuSet,
    raised: Vec<Pid>,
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

impl<'a> Settler<'a> {
    pub fn new(clocks: &'a Clocks) -> Result<Self> {
        set_priority(SELF, DAEMON_PRIORITY).context("cannot get a real-time priority")?;
        let mut settler = Self {
            clocks,
            cpus: sched_getaffinity(SELF)?,
            raised: vec![SELF],
        };
        settler.raise("ksoftirqd/")?;
        settler.begin()?;
        Ok(settler)
    }

    /// Netback has its threads only once the guest's driver has connected.
    pub fn raise_netback(&mut self, domain: DomainId) -> Result<()> {
        self.raise(&format!("vif{}.0-", domain.0))
    }

    fn raise(&mut self, prefix: &str) -> Result<()> {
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
                self.raised.push(thread);
            }
        }
        Ok(())
    }

    /// SYS-LVT stands from here until [`Settler::finish`] is taken. Returns the count to give that.
    pub fn begin(&self) -> Result<u64> {
        Ok(self.clocks.timeline(Op::Busy, 0)?.notices)
    }

    /// Returns once the kernel has finished with every frame that it had before.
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

    /// Xen does not take it if there has been a notice since, and then sends another alert.
    pub fn finish(&self, notices: u64) -> Result<()> {
        self.clocks.timeline(Op::Settle, notices).map(drop)
    }
}

impl Drop for Settler<'_> {
    fn drop(&mut self) {
        for &thread in &self.raised {
            set_priority(thread, 0).ok();
        }
    }
}
