//! Starts the node's commands.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::Pid;
use vtsim_plan::{FALLBACK_PROGRAM_DIR, Node, PROGRAM_DIR};
use vtsim_protocol::agent::Stream;

use crate::output::{Device, Output};

/// The kernel refuses a longer argument.
const MAX_ARGUMENT_BYTES: usize = (128 << 10) - 1;

/// What a child of the agent was started as.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Setup,
    Run,
    Service(u16),
    Exec(u64),
}

/// All that it prints goes to the node's stderr.
pub fn start_setup(node: &Node, script: &str, outputs: &mut Vec<Output>) -> Result<Pid> {
    let (output, writer) = Output::open(Stream::Stderr, Device::Pipe)?;
    outputs.push(output);
    spawn(node, script, "setup", writer.try_clone()?, writer)
}

/// Starts the services and then `run`.
pub fn start(node: &Node, outputs: &mut Vec<Output>) -> Result<BTreeMap<Pid, Role>> {
    let device = if node.tty {
        Device::Terminal
    } else {
        Device::Pipe
    };
    let mut started = BTreeMap::new();
    for (index, script) in (0..).zip(&node.services) {
        let (output, writer) = Output::open(Stream::Service(index), device)?;
        outputs.push(output);
        let name = format!("service{}", index + 1);
        let pid = spawn(node, script, &name, writer.try_clone()?, writer)?;
        started.insert(pid, Role::Service(index));
    }
    if let Some(script) = &node.run {
        let (stdout, out) = Output::open(Stream::Stdout, device)?;
        let (stderr, err) = Output::open(Stream::Stderr, device)?;
        outputs.extend([stdout, stderr]);
        started.insert(spawn(node, script, "run", out, err)?, Role::Run);
    }
    Ok(started)
}

fn spawn(node: &Node, script: &str, name: &str, out: OwnedFd, err: OwnedFd) -> Result<Pid> {
    let mut shell = Command::new("/bin/sh");
    if script.len() <= MAX_ARGUMENT_BYTES {
        shell.args(["-c", "--", script]);
    } else {
        let path = format!("/run/{name}.sh");
        fs::write(&path, script)?;
        shell.arg(path);
    }
    let child = prepare(&mut shell, node)?.stdout(out).stderr(err).spawn();
    let child = child.with_context(|| format!("cannot start {name}"))?;
    Ok(Pid::from_raw(child.id().try_into()?))
}

/// The words stay words. The shell is only there to find the program, and to say if it cannot.
pub fn exec(node: &Node, number: u64, words: &[String], outputs: &mut Vec<Output>) -> Result<Pid> {
    let (stdout, out) = Output::open(Stream::ExecStdout(number), Device::Pipe)?;
    let (stderr, err) = Output::open(Stream::ExecStderr(number), Device::Pipe)?;
    outputs.extend([stdout, stderr]);
    let mut shell = Command::new("/bin/sh");
    prepare(&mut shell, node)?
        .args(["-c", "exec \"$@\"", "sh"])
        .args(words);
    Ok(Pid::from_raw(
        shell.stdout(out).stderr(err).spawn()?.id().try_into()?,
    ))
}

fn prepare<'a>(shell: &'a mut Command, node: &Node) -> Result<&'a mut Command> {
    Ok(crate::ffi::unblock_signals(shell)
        .env_clear()
        .env(
            "PATH",
            format!(
                "{PROGRAM_DIR}:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin:{FALLBACK_PROGRAM_DIR}"
            ),
        )
        .env("HOME", "/root")
        .env("VT_NODE", &node.name)
        .env("VT_INDEX", node.index.to_string())
        // It asks programs to leave out colours and cursor movement.
        .envs(node.tty.then_some(("TERM", "dumb")))
        .envs(&node.env)
        .process_group(0)
        .stdin(File::open("/dev/null")?))
}
