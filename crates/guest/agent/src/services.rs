//! Which service each process belongs to, even once it has put itself in the background.
//!
//! As under systemd, each service has a cgroup. In a kernel without them, only its first process
//! is known.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getsid};
use vtsim_protocol::agent::is_crash;

pub const CGROUP_ROOT: &str = "/sys/fs/cgroup";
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

/// A process that the agent has inherited from a service.
struct Orphan {
    service: u16,
    /// It has a session of its own.
    is_daemon: bool,
}

impl Orphan {
    fn find(pid: Pid) -> Option<Self> {
        Some(Self {
            service: service_in(&fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?)?,
            is_daemon: getsid(Some(pid)) != getsid(None),
        })
    }
}

fn service_in(cgroups: &str) -> Option<u16> {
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
        self.note_end(pid, status, || Orphan::find(pid))
    }

    fn note_end(
        &mut self,
        pid: Pid,
        status: u8,
        orphan: impl FnOnce() -> Option<Orphan>,
    ) -> Option<u16> {
        let index = match self.first.remove(&pid) {
            Some(index) => index,
            None => self.failed_in_background(status, orphan)?,
        };
        let had_failed = self.failed.contains(&index);
        if status != 0 {
            self.failed.insert(index);
        }
        (!had_failed).then_some(index)
    }

    /// An orphan stands for its service if it is a daemon, or the first process has left it to go on.
    /// Any other is a helper that has lost its parent, and only its crash counts.
    fn failed_in_background(
        &self,
        status: u8,
        orphan: impl FnOnce() -> Option<Orphan>,
    ) -> Option<u16> {
        let is_clean = |signal: Signal| i32::from(status) == 128 + signal as i32;
        if status == 0 || CLEAN_SIGNALS.into_iter().any(is_clean) {
            return None;
        }
        let Orphan { service, is_daemon } =
            orphan().filter(|it| self.started.contains(&it.service))?;
        (is_crash(status) || is_daemon || !self.has_first_process(service)).then_some(service)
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

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Pid = Pid::from_raw(10);
    const SEGFAULT: u8 = 128 + 11;

    fn with_service_4() -> Services {
        let mut services = Services::default();
        services.add(4, FIRST);
        services
    }

    fn end_orphan(
        services: &mut Services,
        service: u16,
        status: u8,
        is_daemon: bool,
    ) -> Option<u16> {
        services.note_end(Pid::from_raw(11), status, || {
            Some(Orphan { service, is_daemon })
        })
    }

    #[test]
    fn a_process_belongs_to_the_service_whose_cgroup_it_is_in_or_under() {
        let own = cgroup(11).replace(CGROUP_ROOT, "0::");
        assert_eq!(service_in(&format!("{own}\n")), Some(11));
        assert_eq!(service_in(&format!("1:cpu:/\n{own}/workers\n")), Some(11));
        assert_eq!(service_in("0::/\n"), None);
        assert_eq!(service_in("0::/vtsim.service0\n"), None);
    }

    #[test]
    fn beside_the_first_process_only_a_crash_or_a_daemons_failure_counts() {
        for (status, is_daemon, ended) in [
            (1, false, None),
            (SEGFAULT, false, Some(4)),
            (1, true, Some(4)),
            (128 + 9, true, Some(4)),
            (128 + 15, true, None),
            (0, true, None),
        ] {
            let found = end_orphan(&mut with_service_4(), 4, status, is_daemon);
            assert_eq!(found, ended, "{status} {is_daemon}");
        }
        assert_eq!(end_orphan(&mut with_service_4(), 5, SEGFAULT, true), None);
    }

    #[test]
    fn a_service_may_fail_in_the_background_but_only_once() {
        let mut services = with_service_4();
        assert_eq!(services.note_end(FIRST, 0, || None), Some(4));
        assert_eq!(end_orphan(&mut services, 4, 1, false), Some(4));
        assert_eq!(end_orphan(&mut services, 4, SEGFAULT, true), None);
    }
}
