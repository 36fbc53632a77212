//! Stops a container as Docker does: only its process 1 is told to.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::process::{is_contained, namespace_of};

const POLL_PERIOD: Duration = Duration::from_millis(5);

fn processes() -> impl Iterator<Item = Pid> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Some(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)))
}

/// Sends SIGTERM to every other process that is in no container. `vt-container` passes it on.
pub fn terminate_the_rest() {
    for pid in processes().filter(|&pid| pid != Pid::this() && !is_contained(&pid.to_string())) {
        kill(pid, Signal::SIGTERM).ok();
    }
}

/// Whether this process 1 has made any provision for the signal. If not, Linux drops it.
pub fn heeds(leader: Pid, signal: i32) -> bool {
    let read = |name: &str| fs::read_to_string(format!("/proc/{leader}/{name}"));
    let is_waiting = |call: String| call.starts_with(&format!("{} ", libc::SYS_rt_sigtimedwait));
    signal == libc::SIGKILL
        || read("status").is_ok_and(|status| has_in_a_mask(&status, signal))
        // That call unblocks the signals that it waits for.
        || read("syscall").is_ok_and(is_waiting)
}

fn has_in_a_mask(status: &str, signal: i32) -> bool {
    let fields = status.lines().filter_map(|line| line.split_once(":\t"));
    let masks = fields.filter(|(name, _)| ["SigBlk", "SigIgn", "SigCgt"].contains(name));
    masks
        .filter_map(|(_, mask)| u64::from_str_radix(mask, 16).ok())
        .any(|mask| mask >> (signal - 1) & 1 == 1)
}

/// For a process 1 that would never hear its signal. Docker would wait for nothing, and then kill
/// all. Here the others get SIGTERM, and the time that they take to end.
pub fn end_all_with(leader: Pid) {
    // A script must not go on to its next line.
    kill(leader, Signal::SIGSTOP).ok();
    let namespace = namespace_of(&leader.to_string());
    let is_running = |pid: &Pid| {
        let has_program = fs::read_link(format!("/proc/{pid}/exe")).is_ok();
        *pid != leader && has_program && namespace_of(&pid.to_string()) == namespace
    };
    let mut others = Vec::from_iter(processes().filter(is_running));
    for &pid in &others {
        kill(pid, Signal::SIGTERM).ok();
    }
    while !others.is_empty() {
        sleep(POLL_PERIOD);
        others.retain(is_running);
    }
    kill(leader, Signal::SIGKILL).ok();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_counts_if_it_is_caught_blocked_or_ignored_but_not_if_pending() {
        let status = "SigPnd:\t0000000000004000\nSigBlk:\t0000001000000000\n\
                      SigIgn:\t0000000000000004\nSigCgt:\t0000000000000002\n";
        let heeded = (1..=64).filter(|&signal| has_in_a_mask(status, signal));
        assert_eq!(Vec::from_iter(heeded), [2, 3, 37]);
    }
}
