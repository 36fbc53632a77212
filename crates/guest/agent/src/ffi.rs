//! What the agent needs from the kernel that nix does not wrap.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::SigSet;
use nix::unistd::{Gid, Uid, setgid, setgroups, setsid, setuid};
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

/// From now on the agent runs as soon as it wakes, however busy the node is. Its children do not.
pub fn take_priority() -> io::Result<()> {
    let parameters = libc::sched_param { sched_priority: 1 };
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the pointer is to a whole `sched_param`.
    nix::Error::result(unsafe { libc::sched_setscheduler(0, policy, &raw const parameters) })?;
    Ok(())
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
    // SAFETY: the agent has no other thread by then, and these calls allocate nothing.
    unsafe { command.pre_exec(move || Ok(change()?)) };
}

/// A child would otherwise inherit the agent's blocked SIGCHLD.
pub fn unblock_signals(command: &mut Command) -> &mut Command {
    // SAFETY: setting the signal mask is async-signal-safe.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) }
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
