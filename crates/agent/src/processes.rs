//! Starts the node's commands, each with its output going to pipes.

use std::fs::{self, File};
use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::Pid;
use vtsim_plan::{FALLBACK_PROGRAM_DIR, Node, PROGRAM_DIR};
use vtsim_protocol::agent::Stream;

/// The most that a pipe holds unless its writer enlarges it.
const PIPE_BYTES: u64 = 64 << 10;
/// The kernel refuses a longer argument.
const MAX_ARGUMENT_BYTES: usize = (128 << 10) - 1;

pub struct Output {
    pub stream: Stream,
    pipe: PipeReader,
    pub is_open: bool,
}

impl Output {
    fn new(stream: Stream) -> Result<(Self, PipeWriter)> {
        let (pipe, writer) = io::pipe()?;
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let is_open = true;
        Ok((
            Self {
                stream,
                pipe,
                is_open,
            },
            writer,
        ))
    }

    /// What is in the pipe now, up to [`PIPE_BYTES`].
    pub fn read(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match (&self.pipe).take(PIPE_BYTES).read_to_end(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => self.is_open = result? as u64 == PIPE_BYTES,
        }
        Ok(bytes)
    }

    /// How many reads empty the pipe, whatever size it has now.
    pub fn reads_to_empty(&self) -> Result<u64> {
        Ok(u64::try_from(fcntl(&self.pipe, FcntlArg::F_GETPIPE_SZ)?)?.div_ceil(PIPE_BYTES))
    }
}

impl AsFd for Output {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pipe.as_fd()
    }
}

/// Starts the services and then `run`. Returns the process of `run`.
pub fn start(node: &Node, outputs: &mut Vec<Output>) -> Result<Option<Pid>> {
    for (index, script) in (0..).zip(&node.services) {
        let (output, writer) = Output::new(Stream::Service(index))?;
        outputs.push(output);
        spawn(
            node,
            script,
            &format!("service{}", index + 1),
            writer.try_clone()?,
            writer,
        )?;
    }
    let Some(script) = &node.run else {
        return Ok(None);
    };
    let (stdout, stdout_writer) = Output::new(Stream::Stdout)?;
    let (stderr, stderr_writer) = Output::new(Stream::Stderr)?;
    outputs.extend([stdout, stderr]);
    spawn(node, script, "run", stdout_writer, stderr_writer).map(Some)
}

fn spawn(node: &Node, script: &str, name: &str, out: PipeWriter, err: PipeWriter) -> Result<Pid> {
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
    let (stdout, out) = Output::new(Stream::ExecStdout(number))?;
    let (stderr, err) = Output::new(Stream::ExecStderr(number))?;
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
        .envs(&node.env)
        .process_group(0)
        .stdin(File::open("/dev/null")?))
}
