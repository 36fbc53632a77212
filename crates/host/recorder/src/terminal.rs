//! Messages for the user, on stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use vtsim_rig::logs::printable;

/// How often progress is printed when stderr is not a terminal.
const LOG_PERIOD: Duration = Duration::from_secs(10);

/// Prints a line without its control characters. Unlike `eprintln!`, it survives a closed pipe and
/// a full disk.
pub fn tell(text: impl Display) {
    writeln!(io::stderr(), "{}", printable(text)).ok();
}

/// A spinner with a message. Without a terminal, the message is printed now and then.
pub struct ProgressLine {
    spinner: ProgressBar,
    quiet: bool,
    /// When a message was last printed as a line of its own.
    logged: Option<Instant>,
}

impl ProgressLine {
    /// It is hidden until it begins.
    pub fn new(quiet: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}");
        let spinner = ProgressBar::hidden()
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        Self {
            spinner,
            quiet,
            logged: None,
        }
    }

    pub fn begin(&self) {
        if !self.quiet {
            self.spinner.set_draw_target(ProgressDrawTarget::stderr());
            self.spinner.reset_elapsed();
            self.spinner.enable_steady_tick(Duration::from_millis(200));
        }
    }

    pub fn show(&mut self, message: String) {
        let is_due = self.logged.is_none_or(|at| at.elapsed() > LOG_PERIOD);
        if self.spinner.is_hidden() && is_due && message != self.spinner.message() {
            self.tell(&message);
            self.postpone_log();
        }
        self.spinner.set_message(message);
    }

    /// Prints no message for a while. Otherwise the first is printed at once.
    pub fn postpone_log(&mut self) {
        self.logged = Some(Instant::now());
    }

    /// Prints a line that stays.
    pub fn tell(&self, message: &str) {
        if !self.quiet {
            self.suspend(|| tell(format!("vtctl: {message}")));
        }
    }

    /// Takes the spinner away while `print` writes.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.spinner.suspend(print)
    }
}
