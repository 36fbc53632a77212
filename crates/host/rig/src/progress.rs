//! How a build tells its caller what it is doing.

use std::path::Path;

/// A run that finds everything in the cache calls none of these.
pub trait Progress {
    /// Another process is building in this cache, and this one waits for its turn.
    fn waiting_for_lock(&self, cache: &Path);

    /// The files of this part have changed since it was built, so it will be built again.
    fn found_damaged(&self, part: &Path);

    /// A step such as "building Xen" begins. Its tools write to `log`.
    fn begin_step(&self, task: &str, log: &Path) -> Box<dyn StepProgress>;
}

/// Lives as long as its step. If the step fails or is interrupted, it is dropped unfinished.
pub trait StepProgress {
    fn finish(self: Box<Self>);
}
