//! Starts the node's commands.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, fchmod};
use nix::unistd::Pid;
use vtsim_plan::{DEFAULT_PATH, EXEC, FALLBACK_PROGRAM_DIR, Node};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::shell::Shell;

use crate::output::Device;
use crate::relay::Relay;
use crate::{accounts, container, ffi, reports, services, tools};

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
pub fn start_setup(node: &Node, script: &str, relay: &Relay) -> Result<Pid> {
    let writer = relay.open(Stream::Stderr, Device::Pipe)?;
    spawn(node, script, Role::Setup, [writer.try_clone()?, writer])
}

/// Starts the services and then `run`.
pub fn start(node: &Node, relay: &Relay) -> Result<BTreeMap<Pid, Role>> {
    let device = if node.tty {
        Device::Terminal
    } else {
        Device::Pipe
    };
    let mut started = BTreeMap::new();
    for (index, script) in (0..).zip(&node.services) {
        let writer = relay.open(Stream::Service(index), device)?;
        let role = Role::Service(index);
        started.insert(
            spawn(node, script, role, [writer.try_clone()?, writer])?,
            role,
        );
    }
    if let Some(script) = &node.run {
        let outputs = [
            relay.open(Stream::Stdout, device)?,
            relay.open(Stream::Stderr, device)?,
        ];
        started.insert(spawn(node, script, Role::Run, outputs)?, Role::Run);
    }
    Ok(started)
}

fn spawn(node: &Node, script: &str, role: Role, outputs: [OwnedFd; 2]) -> Result<Pid> {
    let name = match role {
        Role::Setup => "setup".into(),
        Role::Service(index) => format!("service{}", index + 1),
        Role::Run | Role::Exec(_) => "run".into(),
    };
    let mut shell = Command::new("/bin/sh");
    if script.len() <= MAX_ARGUMENT_BYTES {
        shell.args(["-c", "--", script]);
    } else {
        let path = format!("/run/{name}.sh");
        fs::write(&path, script)?;
        shell.arg(path);
    }
    launch(shell, node, role, outputs).with_context(|| format!("cannot start {name}"))
}

pub fn exec(node: &Node, number: u64, words: &[String], relay: &Relay) -> Result<Pid> {
    let out = relay.open(Stream::ExecStdout(number), Device::Pipe)?;
    let err = relay.open(Stream::ExecStderr(number), Device::Pipe)?;
    let entering = container::is_present().then(|| format!("{FALLBACK_PROGRAM_DIR}/{EXEC}"));
    let words = [entering.as_slice(), words].concat();
    launch(of_words(&words), node, Role::Exec(number), [out, err])
}

/// It runs as root, whatever the node's `user`, so that it can look into every process.
pub fn start_shell(node: &Node, shell: &Shell, terminal: &OwnedFd) -> Result<Pid> {
    let mut command = match &shell.words[..] {
        [] if Path::new("/bin/bash").exists() => Command::new("/bin/bash"),
        [] => Command::new(format!("{FALLBACK_PROGRAM_DIR}/sh")),
        words => of_words(words),
    };
    set_surroundings(&mut command, node, "/root")?;
    let path = node.env.get("PATH").cloned().unwrap_or_else(default_path);
    command
        .env("PATH", format!("{path}:{}", tools::FOLDER))
        .env("TERM", &shell.term)
        .env("PS1", "\\h:\\w# ")
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?)
        .stderr(terminal.try_clone()?);
    ffi::lead_session(&mut command);
    Ok(Pid::from_raw(command.spawn()?.id().try_into()?))
}

/// The words stay words. The shell is only there to find the program, and to say if it cannot.
fn of_words(words: &[String]) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", "exec \"$@\"", "sh"]).args(words);
    shell
}

fn default_path() -> String {
    format!("{DEFAULT_PATH}:{FALLBACK_PROGRAM_DIR}")
}

/// The environment and the folder.
fn set_surroundings(command: &mut Command, node: &Node, home: &str) -> Result<()> {
    ffi::restore_defaults(command)
        .env_clear()
        .env("PATH", default_path())
        .env("HOME", home)
        .env("VT_NODE", &node.name)
        .env("VT_INDEX", node.index.to_string())
        .envs(reports::variables())
        // It asks programs to leave out colours and cursor movement.
        .envs(node.tty.then_some(("TERM", "dumb")))
        .envs(&node.env);
    if let Some(folder) = &node.workdir {
        accounts::claim_folder(Path::new(folder), node)
            .with_context(|| format!("cannot make {folder}"))?;
        command.current_dir(folder);
    }
    Ok(())
}

fn prepare(shell: &mut Command, node: &Node, role: Role, outputs: [OwnedFd; 2]) -> Result<()> {
    let account = match role {
        Role::Setup => None,
        _ => accounts::of(node)?,
    };
    let home = account.as_ref().map_or("/root", |account| &account.home);
    set_surroundings(shell, node, home)?;
    shell.process_group(0).stdin(File::open("/dev/null")?);
    if let Role::Service(index) = role
        && let Some(members) = services::make_cgroup(index)
    {
        ffi::join_cgroup(shell, members);
    }
    if let Some(account) = &account {
        ffi::run_as(shell, account);
    }
    // Another user may want to open them again, as /dev/stdout.
    if account.is_some() {
        for output in &outputs {
            fchmod(output, Mode::from_bits_truncate(0o666))?;
        }
    }
    let [out, err] = outputs;
    shell.stdout(out).stderr(err);
    Ok(())
}

fn launch(mut shell: Command, node: &Node, role: Role, outputs: [OwnedFd; 2]) -> Result<Pid> {
    prepare(&mut shell, node, role, outputs)?;
    Ok(Pid::from_raw(shell.spawn()?.id().try_into()?))
}
