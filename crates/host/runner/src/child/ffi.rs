//! Has Linux signal a child when its parent ends.
#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

/// The process of `command` gets `signal` when the thread that started it ends, however that happens.
pub fn end_with_parent(command: &mut Command, signal: Signal) {
    // SAFETY: between fork and exec this makes one system call, and takes no lock or memory.
    unsafe { command.pre_exec(move || Ok(set_pdeathsig(signal)?)) };
}
