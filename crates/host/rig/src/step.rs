//! One build step: its log, and the tools that it runs.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::error::{AtPath, BuildError};
use crate::logs::tail;
use crate::progress::{Progress, StepProgress};

pub struct Step {
    task: String,
    log_path: PathBuf,
    log: File,
    /// The cache's lock. Each tool gets it as its standard input, so the cache stays locked while
    /// a tool outlives a killed vtctl.
    lock: File,
    progress: Box<dyn StepProgress>,
    interrupted: Arc<AtomicBool>,
}

impl Step {
    pub fn begin(
        task: &str,
        log_path: PathBuf,
        lock: File,
        interrupted: Arc<AtomicBool>,
        progress: &dyn Progress,
    ) -> Result<Self, BuildError> {
        let log = File::create(&log_path).at("create", &log_path)?;
        let progress = progress.begin_step(task, &log_path);
        Ok(Self {
            task: task.into(),
            log_path,
            log,
            lock,
            progress,
            interrupted,
        })
    }

    pub fn finish(self) {
        // A tool may have left a server running, as sccache does.
        self.lock.unlock().ok();
        self.progress.finish();
    }

    pub fn run(&self, command: &mut Command) -> Result<(), BuildError> {
        self.run_into(command, self.log.try_clone().at("write", &self.log_path)?)
    }

    /// Only what the tool writes to its standard error goes to the log.
    pub fn run_into(&self, command: &mut Command, output: File) -> Result<(), BuildError> {
        writeln!(&self.log, "$ {command:?}").at("write", &self.log_path)?;
        let program = command.get_program().to_string_lossy().into_owned();
        let mut child = command
            .stdin(
                self.lock
                    .try_clone()
                    .at("lock the cache for", Path::new(&program))?,
            )
            .stdout(output)
            .stderr(self.log.try_clone().at("write", &self.log_path)?)
            .process_group(0)
            .spawn()
            .map_err(|error| BuildError::Machine(format!("cannot run `{program}`: {error}")))?;
        let status = loop {
            if let Some(status) = child.try_wait().at("wait for", Path::new(&program))? {
                break status;
            }
            pause(&self.interrupted).inspect_err(|_| {
                killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM).ok();
                child.wait().ok();
            })?;
        };
        if status.success() {
            return Ok(());
        }
        Err(BuildError::Tool {
            task: self.task.clone(),
            log: self.log_path.clone(),
            tail: tail(&self.log_path),
        })
    }
}

/// A short sleep between two looks at something slow.
pub fn pause(interrupted: &AtomicBool) -> Result<(), BuildError> {
    thread::sleep(Duration::from_millis(20));
    if interrupted.load(Ordering::Relaxed) {
        Err(BuildError::Interrupted)
    } else {
        Ok(())
    }
}
