//! The runs that this process has going, each on a thread of its own.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::Scope;
use std::time::Duration;

use vtsim_results::RunError;

use crate::task::{Perform, Row, Task};

/// With the number of its task.
pub type Done = (u64, Result<Row, RunError>);

pub struct Workers<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    perform: Perform<'env>,
    pub jobs: usize,
    /// The flags that cancel them, by their tasks' numbers.
    running: BTreeMap<u64, Arc<AtomicBool>>,
    sender: Sender<Done>,
    results: Receiver<Done>,
}

impl<'scope, 'env> Workers<'scope, 'env> {
    pub fn new(scope: &'scope Scope<'scope, 'env>, perform: Perform<'env>, jobs: usize) -> Self {
        let (sender, results) = mpsc::channel();
        Self {
            scope,
            perform,
            jobs,
            running: BTreeMap::new(),
            sender,
            results,
        }
    }

    pub fn has_room(&self) -> bool {
        self.running.len() < self.jobs
    }

    pub fn start(&mut self, number: u64, task: Task) {
        let (perform, sender) = (self.perform, self.sender.clone());
        let cancelled = self.running.entry(number).or_default().clone();
        self.scope.spawn(move || {
            // Otherwise the pool would wait for this result for ever.
            let result = catch_unwind(AssertUnwindSafe(|| perform(&task, cancelled)));
            let result = result.unwrap_or(Err(RunError::Failed("vtctl has a bug".into())));
            sender.send((number, result)).ok();
        });
    }

    /// Each still gives a result.
    pub fn cancel_all(&self) {
        for cancelled in self.running.values() {
            cancelled.store(true, Ordering::Relaxed);
        }
    }

    /// Waits up to `patience` for the first.
    pub fn results(&mut self, patience: Duration) -> Vec<Done> {
        let first = self.results.recv_timeout(patience);
        let all = Vec::from_iter(first.into_iter().chain(self.results.try_iter()));
        for (number, _) in &all {
            self.running.remove(number);
        }
        all
    }
}

impl Drop for Workers<'_, '_> {
    fn drop(&mut self) {
        self.cancel_all();
    }
}
