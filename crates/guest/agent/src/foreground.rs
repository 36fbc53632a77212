//! Finds out from /proc what the programs in a terminal's foreground are waiting for.

use std::fs::{self, File};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use nix::unistd::{Pid, getpgid, tcgetpgrp};

/// `/dev/tty`, which stands for a process's own terminal.
const OWN_TERMINAL: u64 = libc::makedev(5, 0);
const MOST_DESCRIPTORS: u64 = 1024;

/// A process group counts as the greatest among its threads.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Waiting {
    /// For time to pass, or for anything else but the terminal.
    ForOthers,
    ForKeys,
    /// For whichever comes first, as `nc` does.
    ForKeysOrNetwork,
    /// It has work to do.
    Not,
}

/// `device` is the number of the terminal's other end.
pub fn waiting(master: BorrowedFd, device: u64) -> Waiting {
    let group = tcgetpgrp(master).ok();
    let is_member = |&pid: &i32| getpgid(Some(Pid::from_raw(pid))).ok() == group;
    let threads = numbers_in("/proc").filter(is_member).flat_map(|pid| {
        numbers_in(&format!("/proc/{pid}/task")).map(move |tid| format!("/proc/{pid}/task/{tid}"))
    });
    let states = threads.filter_map(|thread| of_thread(Path::new(&thread), device));
    states.max().unwrap_or(Waiting::ForOthers)
}

fn numbers_in(folder: &str) -> impl Iterator<Item = i32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// None if it has gone, or is in no system call.
fn of_thread(thread: &Path, device: u64) -> Option<Waiting> {
    let call = fs::read_to_string(thread.join("syscall")).ok()?;
    if call.starts_with("running") || is_waiting_for_disk(thread) {
        return Some(Waiting::Not);
    }
    let mut words = call.split_whitespace();
    let number = words.next()?.parse().ok()?;
    let mut argument = || u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok();
    let descriptors = awaited_descriptors(thread, number, [argument()?, argument()?])?;
    let (mut has_terminal, mut has_socket) = (false, false);
    for descriptor in descriptors {
        if let Ok(file) = thread.join(format!("fd/{descriptor}")).metadata() {
            let kind = file.file_type();
            has_terminal |= kind.is_char_device() && [device, OWN_TERMINAL].contains(&file.rdev());
            has_socket |= kind.is_socket();
        }
    }
    Some(match (has_terminal, has_socket) {
        (false, _) => Waiting::ForOthers,
        (true, false) => Waiting::ForKeys,
        (true, true) => Waiting::ForKeysOrNetwork,
    })
}

/// That is part of its work: a program that has just been brought reads itself in page by page.
fn is_waiting_for_disk(thread: &Path) -> bool {
    let stat = fs::read_to_string(thread.join("stat")).unwrap_or_default();
    // The state follows the name, which is in brackets.
    (stat.rsplit_once(") ")).is_some_and(|(_, rest)| rest.starts_with('D'))
}

/// Those from which the system call waits to read.
fn awaited_descriptors(thread: &Path, call: i64, [first, second]: [u64; 2]) -> Option<Vec<u64>> {
    let memory = |address: u64, length: u64| {
        let mut bytes = vec![0; length.try_into().ok()?];
        let memory = File::open(thread.join("mem")).ok()?;
        memory.read_exact_at(&mut bytes, address).ok()?;
        Some(bytes)
    };
    Some(match call {
        libc::SYS_read | libc::SYS_readv | libc::SYS_splice => vec![first],
        libc::SYS_sendfile => vec![second],
        libc::SYS_poll | libc::SYS_ppoll => {
            // A `pollfd` has the descriptor in four bytes, and then the events in two.
            let bytes = memory(first, 8 * second.min(MOST_DESCRIPTORS))?;
            let entries = bytes.as_chunks::<8>().0.iter();
            entries
                .filter(|entry| i16::from(entry[4]) & libc::POLLIN != 0)
                .map(|entry| u64::from_le_bytes(*entry) & u64::from(u32::MAX))
                .collect()
        }
        libc::SYS_select | libc::SYS_pselect6 => {
            let count = first.min(MOST_DESCRIPTORS);
            let bytes = memory(second, count.div_ceil(8))?;
            let bits = bytes
                .iter()
                .flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1));
            let set = (0..count).zip(bits).filter(|&(_, bit)| bit == 1);
            set.map(|(descriptor, _)| descriptor).collect()
        }
        libc::SYS_epoll_wait | libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => {
            let list = fs::read_to_string(thread.join(format!("fdinfo/{first}"))).ok()?;
            let entries = list.lines().filter_map(|line| line.strip_prefix("tfd:"));
            entries
                .filter_map(|entry| entry.split_whitespace().next()?.parse().ok())
                .collect()
        }
        _ => Vec::new(),
    })
}
