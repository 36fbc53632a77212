//! This process's jobs. Each is a thread with a rig of its own, and does one run at a time.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::Scope;
use std::time::Duration;

use vtsim_results::RunError;
use vtsim_runner::KeptRig;

use crate::task::{Perform, Row, Task};

/// With the number of its task.
pub type Done = (u64, Result<Row, RunError>);

/// A task, with its number and the flag that cancels it.
type Order = (u64, Task, Arc<AtomicBool>);

/// Dropping this ends the threads, and with them their rigs.
pub struct Workers {
    pub jobs: usize,
    /// The flags that cancel them, by their tasks' numbers.
    running: BTreeMap<u64, Arc<AtomicBool>>,
    orders: Sender<Order>,
    results: Receiver<Done>,
}

fn work(perform: Perform, orders: &Mutex<Receiver<Order>>, results: &Sender<Done>) {
    let mut rig = KeptRig::default();
    let next_order = || orders.lock().ok()?.recv().ok();
    while let Some((number, task, cancelled)) = next_order() {
        // Otherwise the pool would wait for this result for ever.
        let result = catch_unwind(AssertUnwindSafe(|| perform(&mut rig, &task, cancelled)));
        let result = result.unwrap_or_else(|_| {
            rig.stop();
            Err(RunError::Failed("vtctl has a bug".into()))
        });
        results.send((number, result)).ok();
    }
}

impl Workers {
    pub fn new<'scope, 'env>(
        scope: &'scope Scope<'scope, 'env>,
        perform: Perform<'env>,
        jobs: usize,
    ) -> Self {
        let ((orders, waiting), (done, results)) = (mpsc::channel(), mpsc::channel());
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..jobs {
            let (waiting, done) = (waiting.clone(), done.clone());
            scope.spawn(move || work(perform, &waiting, &done));
        }
        Self {
            jobs,
            running: BTreeMap::new(),
            orders,
            results,
        }
    }

    pub fn has_room(&self) -> bool {
        self.running.len() < self.jobs
    }

    pub fn start(&mut self, number: u64, task: Task) {
        let cancelled = self.running.entry(number).or_default().clone();
        self.orders.send((number, task, cancelled)).ok();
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

impl Drop for Workers {
    fn drop(&mut self) {
        self.cancel_all();
    }
}
