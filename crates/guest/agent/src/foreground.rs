//! Finds out from /proc what the programs in a terminal's foreground are waiting for.

use std::fs::{self, File};
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use nix::unistd::{Pid, getpgid, tcgetpgrp};

/// `/dev/tty`, which stands for a process's own terminal.
const OWN_TERMINAL: u64 = libc::makedev(5, 0);
const MAX_DESCRIPTORS: u64 = 1024;

/// A process group counts as the greatest among its threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
            let bytes = memory(first, 8 * second.min(MAX_DESCRIPTORS))?;
            let entries = bytes.as_chunks::<8>().0.iter();
            entries
                .filter(|entry| i16::from(entry[4]) & libc::POLLIN != 0)
                .map(|entry| u64::from_le_bytes(*entry) & u64::from(u32::MAX))
                .collect()
        }
        libc::SYS_select | libc::SYS_pselect6 => {
            let count = first.min(MAX_DESCRIPTORS);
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    const TERMINAL: u8 = 3;
    const SOCKET: u8 = 9;

    /// Judges a folder like a thread's in /proc, whose `memory` is at address 0x10. `/dev/null` stands in
    /// for the terminal. Descriptor 4 is another device, and 5 an epoll of the terminal and the socket.
    fn judge(call: &str, stat: &str, memory: &[u8]) -> Option<Waiting> {
        let thread = tempfile::tempdir().unwrap();
        let at = |name: &str| thread.path().join(name);
        fs::create_dir(at("fd")).unwrap();
        fs::create_dir(at("fdinfo")).unwrap();
        symlink("/dev/null", at("fd/3")).unwrap();
        symlink("/dev/zero", at("fd/4")).unwrap();
        UnixDatagram::bind(at("fd/9")).unwrap();
        let epoll = "pos:\t0\ntfd:        3 events:       19 data: 4\ntfd:        9 events:       19 data: 4\n";
        fs::write(at("fdinfo/5"), epoll).unwrap();
        fs::write(at("mem"), [&[0xff; 0x10], memory].concat()).unwrap();
        fs::write(at("syscall"), call).unwrap();
        fs::write(at("stat"), stat).unwrap();
        of_thread(thread.path(), fs::metadata("/dev/null").unwrap().rdev())
    }

    fn in_call(number: i64, [first, second]: [u8; 2], memory: &[u8]) -> Waiting {
        let call = format!("{number} {first:#x} {second:#x} 0x0 0x0 0x0 0x0 0x7ffc10 0x401000\n");
        judge(&call, "7 (sh) S 1", memory).unwrap()
    }

    #[test]
    fn a_thread_that_runs_or_waits_for_a_disk_is_at_work() {
        assert_eq!(judge("running\n", "7 (sh) R 1", &[]), Some(Waiting::Not));
        assert_eq!(judge("0 0x3 0x0", "7 (sh) D 1", &[]), Some(Waiting::Not));
        assert_eq!(
            judge("0 0x3 0x0", "7 (a) D) S 1", &[]),
            Some(Waiting::ForKeys)
        );
    }

    #[test]
    fn only_a_read_of_the_terminal_waits_for_keys() {
        for (number, arguments, waiting) in [
            (libc::SYS_read, [TERMINAL, 0], Waiting::ForKeys),
            (libc::SYS_read, [4, 0], Waiting::ForOthers),
            (libc::SYS_read, [SOCKET, 0], Waiting::ForOthers),
            (libc::SYS_write, [TERMINAL, 0], Waiting::ForOthers),
            (libc::SYS_sendfile, [SOCKET, TERMINAL], Waiting::ForKeys),
            (libc::SYS_epoll_wait, [5, 0], Waiting::ForKeysOrNetwork),
        ] {
            assert_eq!(
                in_call(number, arguments, &[]),
                waiting,
                "{number} {arguments:?}"
            );
        }
    }

    #[test]
    fn poll_and_select_count_only_what_they_were_asked_to_read() {
        let (input, output) = (1, 4);
        let poll = |count, terminal, socket| {
            let entries = [
                [TERMINAL, 0, 0, 0, terminal, 0, 0, 0],
                [SOCKET, 0, 0, 0, socket, 0, 0, 0],
            ];
            in_call(libc::SYS_poll, [0x10, count], entries.as_flattened())
        };
        assert_eq!(poll(2, input, input), Waiting::ForKeysOrNetwork);
        assert_eq!(poll(2, input | output, output), Waiting::ForKeys);
        assert_eq!(poll(2, output, input), Waiting::ForOthers);
        assert_eq!(poll(1, input, input), Waiting::ForKeys);

        let select = |count, set: u16| in_call(libc::SYS_select, [count, 0x10], &set.to_le_bytes());
        let both = 1 << TERMINAL | 1 << SOCKET;
        assert_eq!(select(SOCKET + 1, both), Waiting::ForKeysOrNetwork);
        assert_eq!(select(SOCKET, both), Waiting::ForKeys);
        assert_eq!(select(SOCKET + 1, 1 << SOCKET), Waiting::ForOthers);
    }
}
