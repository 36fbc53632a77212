//! One build step: its progress line, its log, and the tools that it runs.

use std::fs::{self, File};
use std::io::Write;
use std::num::NonZero;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::error::{AtPath, RigError};

const TAIL_LINES: usize = 30;

pub struct Step {
    task: String,
    log_path: PathBuf,
    log: File,
    spinner: ProgressBar,
}

impl Step {
    pub fn begin(task: &str, log_path: PathBuf) -> Result<Self, RigError> {
        let log = File::create(&log_path).at("create", &log_path)?;
        eprintln!("vtctl: {task}");
        let style = ProgressStyle::with_template("       {spinner} {elapsed} {wide_msg}")
            .expect("the template is valid");
        let spinner = ProgressBar::new_spinner()
            .with_style(style)
            .with_message(format!("log: {}", log_path.display()))
            .with_finish(ProgressFinish::AndClear);
        spinner.enable_steady_tick(Duration::from_millis(200));
        Ok(Self {
            task: task.into(),
            log_path,
            log,
            spinner,
        })
    }

    pub fn finish(self) {
        self.spinner.finish_and_clear();
        eprintln!("       done in {} s", self.spinner.elapsed().as_secs());
    }

    pub fn run(&self, command: &mut Command) -> Result<(), RigError> {
        let log = || self.log.try_clone().at("write", &self.log_path);
        writeln!(&self.log, "$ {command:?}").at("write", &self.log_path)?;
        let program = command.get_program().to_string_lossy().into_owned();
        let status = command
            .stdin(Stdio::null())
            .stdout(log()?)
            .stderr(log()?)
            .status()
            .map_err(|error| RigError::Machine(format!("cannot run `{program}`: {error}")))?;
        if status.success() {
            return Ok(());
        }
        let text = fs::read(&self.log_path).at("read", &self.log_path)?;
        let text = String::from_utf8_lossy(&text);
        let lines: Vec<&str> = text.lines().collect();
        Err(RigError::Tool {
            program,
            task: self.task.clone(),
            log: self.log_path.clone(),
            tail: lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n"),
        })
    }
}

/// `make` on every core, free of the caller's own make flags.
pub fn make() -> Command {
    let jobs = thread::available_parallelism().map_or(1, NonZero::get);
    let mut make = Command::new("make");
    make.arg(format!("-j{jobs}")).env_remove("MAKEFLAGS");
    make
}
