//! What the terminal shows while a rig's parts are built.

use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use vtsim_recorder::tell;
use vtsim_rig::{Progress, StepProgress};

/// Prints a line on stderr for each step, with a spinner under it while the step lasts.
pub struct BuildDisplay;

struct StepSpinner(ProgressBar);

impl Progress for BuildDisplay {
    fn waiting_for_lock(&self, cache: &Path) {
        tell(format!(
            "vtctl: waiting for another build in {}",
            cache.display()
        ));
    }

    fn found_damaged(&self, part: &Path) {
        tell(format!(
            "vtctl: {} is damaged; building it again",
            part.display()
        ));
    }

    fn begin_step(&self, task: &str, log: &Path) -> Box<dyn StepProgress> {
        tell(format!("vtctl: {task}"));
        let style = ProgressStyle::with_template("       {spinner} {elapsed} {wide_msg}")
            .expect("the template is valid");
        let spinner = ProgressBar::new_spinner()
            .with_style(style)
            .with_message(format!("log: {}", log.display()))
            .with_finish(ProgressFinish::AndClear);
        spinner.enable_steady_tick(Duration::from_millis(200));
        Box::new(StepSpinner(spinner))
    }
}

impl StepProgress for StepSpinner {
    fn finish(self: Box<Self>) {
        self.0.finish_and_clear();
        tell(format!("       done in {} s", self.0.elapsed().as_secs()));
    }
}
