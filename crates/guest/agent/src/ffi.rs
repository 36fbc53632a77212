//! What the agent needs from the kernel that nix does not wrap.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::prctl;
use nix::sys::signal::{self, SigHandler, SigSet, Signal};
use nix::unistd::{Gid, Pid, Uid, setgid, setgroups, setsid, setuid};
use vtsim_plan::Account;
use vtsim_protocol::shell::Size;

/// Moves the wall clock by `nanos`, in one step that loses no time.
pub fn step_wall_clock(nanos: i64) -> io::Result<()> {
    // SAFETY: the structure holds only integers.
    let mut request: libc::timex = unsafe { std::mem::zeroed() };
    request.modes = libc::ADJ_SETOFFSET | libc::ADJ_NANO;
    request.time.tv_sec = nanos.div_euclid(1_000_000_000);
    request.time.tv_usec = nanos.rem_euclid(1_000_000_000);
    // SAFETY: the pointer is to a whole `timex`.
    nix::Error::result(unsafe { libc::adjtimex(&raw mut request) })?;
    Ok(())
}

/// Has the kernel draw a new key from the processor's random numbers.
pub fn reseed_kernel() -> io::Result<()> {
    const RNDRESEEDCRNG: libc::Ioctl = nix::request_code_none!(b'R', 7);
    let device = File::open("/dev/urandom")?;
    // SAFETY: the request takes no argument.
    match nix::Error::result(unsafe { libc::ioctl(device.as_raw_fd(), RNDRESEEDCRNG) }) {
        // It has no key yet, or is too old for this request.
        Ok(_) | Err(nix::Error::ENODATA | nix::Error::EINVAL) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// Sends one of ethtool's commands that set a value, with 0.
pub fn ethtool_turn_off(interface: &str, command: u32) -> io::Result<()> {
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    let mut value = [command, 0];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: value.as_mut_ptr().cast(),
        },
    };
    for (place, byte) in request.ifr_name.iter_mut().zip(interface.bytes()) {
        *place = byte.cast_signed();
    }
    // SAFETY: the request and the `ethtool_value` that it points to outlive the call.
    nix::Error::result(unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request)
    })?;
    Ok(())
}

/// Makes `device` show `backing` from `offset` on: read-only, and with direct I/O.
pub fn attach_loop_device(device: &File, backing: &File, offset: u64) -> io::Result<()> {
    const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
    const READ_ONLY_AND_DIRECT: u64 = 1 | 16;
    // A `loop_config`, with its `fd`, `lo_offset` and `lo_flags`.
    let mut config = [0_u64; 38];
    config[0] = backing.as_raw_fd().cast_unsigned().into();
    config[4] = offset;
    config[7] = READ_ONLY_AND_DIRECT << 32;
    // SAFETY: the array has the size and the layout of the structure that the request reads.
    nix::Error::result(unsafe {
        libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, config.as_ptr())
    })?;
    Ok(())
}

/// Real-time priorities. A thread with one runs as soon as it wakes, however busy the node is.
#[derive(Clone, Copy)]
pub enum Priority {
    Supervisor = 98,
    Relay = 99,
}

/// For the calling thread.
pub fn take_priority(priority: Priority) -> io::Result<()> {
    give_priority(Pid::from_raw(0), priority)
}

/// The thread's children do not inherit it.
pub fn give_priority(thread: Pid, priority: Priority) -> io::Result<()> {
    let parameters = libc::sched_param {
        sched_priority: priority as i32,
    };
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the pointer is to a whole `sched_param`.
    let result =
        unsafe { libc::sched_setscheduler(thread.as_raw(), policy, &raw const parameters) };
    nix::Error::result(result)?;
    Ok(())
}

/// A child that has ended, with its status as a shell gives it. It stays until it is reaped.
/// nix's `waitid` would fail on a real-time signal.
pub fn next_zombie() -> nix::Result<Option<(Pid, u8)>> {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: all zeros are a valid `siginfo_t`, and `waitid` fills in the fields that are read.
    let (pid, code, status) = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        nix::Error::result(libc::waitid(libc::P_ALL, 0, &raw mut info, flags))?;
        (info.si_pid(), info.si_code, info.si_status())
    };
    let status = if code == libc::CLD_EXITED {
        status
    } else {
        128 + status
    };
    Ok((pid != 0).then(|| (Pid::from_raw(pid), status.try_into().unwrap_or(u8::MAX))))
}

/// The child writes 0 to this `cgroup.procs`. It runs on where it is if that fails.
pub fn join_cgroup(command: &mut Command, members: File) {
    let join = move || {
        nix::unistd::write(&members, b"0").ok();
        Ok(())
    };
    // SAFETY: a write is async-signal-safe.
    unsafe { command.pre_exec(join) };
}

/// The child gives up root just before it executes its program.
pub fn run_as(command: &mut Command, account: &Account) {
    let (uid, gid) = (Uid::from(account.uid), Gid::from(account.gid));
    let groups: Vec<Gid> = account.groups.iter().map(|&id| id.into()).collect();
    let change = move || {
        setgroups(&groups)
            .and_then(|()| setgid(gid))
            .and_then(|()| setuid(uid))
    };
    // SAFETY: the child has no other thread, and these calls take no lock or memory.
    unsafe { command.pre_exec(move || Ok(change()?)) };
}

/// Only for a process with one thread, whose child may therefore take locks and memory.
pub fn before_exec(
    command: &mut Command,
    step: impl FnMut() -> io::Result<()> + Send + Sync + 'static,
) {
    // SAFETY: there is no other thread that could hold a lock at the fork.
    unsafe { command.pre_exec(step) };
}

/// nix cannot name a real-time signal.
pub fn signal(pid: Pid, signal: i32) {
    // SAFETY: the call takes two numbers.
    unsafe { libc::kill(pid.as_raw(), signal) };
}

/// A child would otherwise inherit our blocked signals, a real-time thread's exact timers, and the
/// signals that a shell ignores for what it starts in the background.
pub fn restore_defaults(command: &mut Command) -> &mut Command {
    const TIMER_SLACK_NS: u64 = 50_000;
    let restore = || {
        prctl::set_timerslack(TIMER_SLACK_NS)?;
        for ignored in [Signal::SIGINT, Signal::SIGQUIT] {
            // SAFETY: no handler is installed.
            unsafe { signal::signal(ignored, SigHandler::SigDfl) }?;
        }
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: all are system calls, which take no lock or memory.
    unsafe { command.pre_exec(restore) }
}

/// The child starts a session, whose controlling terminal is its input.
pub fn lead_session(command: &mut Command) {
    let lead = || {
        setsid()?;
        // SAFETY: the request takes a number.
        nix::Error::result(unsafe { libc::ioctl(0, libc::TIOCSCTTY, 0) })?;
        Ok(())
    };
    // SAFETY: both calls are async-signal-safe.
    unsafe { command.pre_exec(lead) };
}

pub fn resize_terminal(master: BorrowedFd, size: Size) -> io::Result<()> {
    let size = libc::winsize {
        ws_row: size.rows,
        ws_col: size.columns,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    // SAFETY: the pointer is to a whole `winsize`.
    nix::Error::result(unsafe {
        libc::ioctl(master.as_raw_fd(), libc::TIOCSWINSZ, &raw const size)
    })?;
    Ok(())
}
