//! The progress line.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use vtsim_runner::tell;

/// How often progress is printed when stderr is not a terminal.
const LOG_PERIOD: Duration = Duration::from_secs(10);

pub struct Progress {
    line: ProgressBar,
    quiet: bool,
    logged: Option<Instant>,
}

impl Progress {
    pub fn new(quiet: bool) -> Self {
        let style = ProgressStyle::with_template("{spinner} {elapsed} {wide_msg}");
        let line = ProgressBar::hidden()
            .with_style(style.expect("the template is valid"))
            .with_finish(ProgressFinish::AndClear);
        if !quiet {
            line.set_draw_target(ProgressDrawTarget::stderr());
            line.enable_steady_tick(Duration::from_millis(200));
        }
        Self {
            line,
            quiet,
            logged: None,
        }
    }

    pub fn show(&mut self, message: String) {
        if self.line.is_hidden() && self.logged.is_none_or(|at| at.elapsed() > LOG_PERIOD) {
            self.tell(&message);
            self.logged = Some(Instant::now());
        }
        self.line.set_message(message);
    }

    /// A line that stays.
    pub fn tell(&self, message: &str) {
        if !self.quiet {
            self.line.suspend(|| tell(format!("vtctl: {message}")));
        }
    }
}
