//! Which service each process belongs to, even once it has put itself in the background.
//!
//! As under systemd, each service has a cgroup. In a kernel without them, only its first process
//! is known.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getsid};
use vtsim_protocol::agent::is_crash;

const CGROUP_ROOT: &str = "/sys/fs/cgroup";
const CGROUP_PREFIX: &str = "/vtsim.service";
/// With these a script stops its daemon, or a pipeline ends.
const CLEAN_SIGNALS: [Signal; 4] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGPIPE,
    Signal::SIGTERM,
];

/// Each is known by its place in the node's list.
#[derive(Default)]
pub struct Services {
    /// The first processes that have not ended.
    first: BTreeMap<Pid, u16>,
    started: BTreeSet<u16>,
    failed: BTreeSet<u16>,
}

fn cgroup(index: u16) -> String {
    format!("{CGROUP_ROOT}{CGROUP_PREFIX}{}", index + 1)
}

/// Makes the service's cgroup. A process that writes 0 to the returned file joins it.
pub fn make_cgroup(index: u16) -> Option<File> {
    fs::create_dir(cgroup(index)).ok()?;
    let members = format!("{}/cgroup.procs", cgroup(index));
    File::options().write(true).open(members).ok()
}

fn service_of(pid: Pid) -> Option<u16> {
    let cgroups = fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?;
    let (_, rest) = cgroups.split_once(CGROUP_PREFIX)?;
    let number: u16 = rest.split(['/', '\n']).next()?.parse().ok()?;
    number.checked_sub(1)
}

impl Services {
    pub fn add(&mut self, index: u16, first: Pid) {
        self.first.insert(first, index);
        self.started.insert(index);
    }

    /// The service that ends with this process, if one does. The process must not have been reaped.
    pub fn ended_by(&mut self, pid: Pid, status: u8) -> Option<u16> {
        let index = match self.first.remove(&pid) {
            Some(index) => index,
            None => self.failed_in_background(pid, status)?,
        };
        let had_failed = self.failed.contains(&index);
        if status != 0 {
            self.failed.insert(index);
        }
        (!had_failed).then_some(index)
    }

    /// An orphan stands for its service if it is a daemon, or the first process has left it to go on.
    /// Any other is a helper that has lost its parent, and only its crash counts.
    fn failed_in_background(&self, orphan: Pid, status: u8) -> Option<u16> {
        let is_clean = |signal: Signal| i32::from(status) == 128 + signal as i32;
        if status == 0 || CLEAN_SIGNALS.into_iter().any(is_clean) {
            return None;
        }
        let index = service_of(orphan).filter(|index| self.started.contains(index))?;
        let is_daemon = getsid(Some(orphan)) != getsid(None);
        (is_crash(status) || is_daemon || !self.has_first_process(index)).then_some(index)
    }

    fn has_first_process(&self, index: u16) -> bool {
        self.first.values().any(|&other| other == index)
    }

    /// Those that have any process left.
    pub fn alive(&self) -> impl Iterator<Item = u16> {
        self.started.iter().copied().filter(|&index| {
            let events = fs::read_to_string(format!("{}/cgroup.events", cgroup(index)));
            self.has_first_process(index) || events.is_ok_and(|it| it.contains("populated 1"))
        })
    }
}
