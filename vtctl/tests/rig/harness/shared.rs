//! One run that several tests judge, so that each fails on its own and none adds a boot.

use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, panic};

use super::Run;

/// A run that has ended. Its tests may only read its folder.
pub struct SharedRun {
    make: fn() -> Run,
    has_begun: AtomicBool,
    /// A failure is kept as its panic's message, which each of the tests then shows.
    result: OnceLock<Result<Run, String>>,
}

impl SharedRun {
    pub const fn new(make: fn() -> Run) -> Self {
        Self {
            make,
            has_begun: AtomicBool::new(false),
            result: OnceLock::new(),
        }
    }

    fn make_unless_begun(&self) {
        if self.has_begun.swap(true, Ordering::Relaxed) {
            return;
        }
        let result = panic::catch_unwind(self.make).map_err(|panic| {
            let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
            let formatted = panic.downcast_ref::<String>().cloned();
            literal.or(formatted).unwrap_or_default()
        });
        self.result.set(result).ok();
    }
}

impl Deref for SharedRun {
    type Target = Run;

    #[track_caller]
    fn deref(&self) -> &Run {
        self.make_unless_begun();
        // A waiting test would leave its core idle, so it makes the runs of later tests meanwhile.
        let is_whole_suite = env::args().skip(1).all(|word| word.starts_with('-'));
        for other in crate::SHARED_RUNS {
            if is_whole_suite && self.result.get().is_none() {
                other.make_unless_begun();
            }
        }
        match self.result.wait() {
            Ok(run) => run,
            Err(cause) => panic!("the shared run failed: {cause}"),
        }
    }
}
