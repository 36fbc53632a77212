//! Hands tasks to this machine's workers and to the other ranks, and their results back in order.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::thread;
use std::time::Instant;

use vtsim_plan::Span;
use vtsim_results::RunError;
use vtsim_rig::{Builder, Key};
use vtsim_runner::{BuildDisplay, Relay, place_under_mpirun};

use crate::options::Options;
use crate::ranks::{Followers, ROUND, follow, greet_leader};
use crate::task::{Perform, Row, Task};
use crate::workers::{Done, Workers};

pub struct Pool<'env> {
    options: &'env Options,
    workers: Workers,
    followers: Option<Followers<'env>>,
    /// The tasks that have not given their results, by their numbers.
    running: BTreeMap<u64, Task>,
    next_number: u64,
}

/// Whether this process has the folder: it is alone, or rank 0.
pub fn is_leader() -> bool {
    place_under_mpirun().is_none_or(|(own, _)| own == 0)
}

/// This process, before it has any task.
pub struct Team<'env> {
    options: &'env Options,
    jobs: usize,
    role: Role<'env>,
    /// Rank 0's, for a scenario that starts now.
    pub start_date: Span,
}

enum Role<'env> {
    Leader(Option<Followers<'env>>),
    Follower(Relay<'env>),
}

impl<'env> Team<'env> {
    /// Meets any other ranks. All must have the same `work`, which is any text that says it.
    pub fn join(
        options: &'env Options,
        jobs: usize,
        work: &str,
        mut start_date: Span,
    ) -> Result<Self, RunError> {
        let builder = Builder::new(options.interrupted.clone(), &BuildDisplay);
        let (parts, mut role) = (builder.parts()?, Role::Leader(None));
        if let Some((own, ranks)) = place_under_mpirun() {
            let key = Key::default().with(work).with(parts.id()?).to_hex();
            let mut relay = Relay::start(&builder.relay()?, own, &options.interrupted)?;
            role = if own == 0 {
                Role::Leader(Some(Followers::greet(relay, ranks, &key, start_date)?))
            } else {
                start_date = greet_leader(&mut relay, key, jobs)?;
                Role::Follower(relay)
            };
        }
        Ok(Self {
            options,
            jobs,
            role,
            start_date,
        })
    }

    /// Gives `lead` a pool in which `perform` does each task. On any other rank it does that rank's
    /// tasks.
    pub fn work(
        self,
        perform: Perform,
        lead: impl FnOnce(&mut Pool) -> Result<(), RunError>,
    ) -> Result<(), RunError> {
        thread::scope(|scope| {
            let mut workers = Workers::new(scope, perform, self.jobs);
            match self.role {
                Role::Follower(relay) => follow(relay, &mut workers),
                Role::Leader(followers) => lead(&mut Pool::new(self.options, workers, followers)),
            }
        })
    }
}

impl<'env> Pool<'env> {
    pub fn new(
        options: &'env Options,
        workers: Workers,
        followers: Option<Followers<'env>>,
    ) -> Self {
        Self {
            options,
            workers,
            followers,
            running: BTreeMap::new(),
            next_number: 0,
        }
    }

    /// How many runs it can have going at once. None must be going.
    pub fn jobs(&self) -> usize {
        self.workers.jobs + self.followers.as_ref().map_or(0, Followers::free_jobs)
    }

    /// Gives `take` each task's result, in the order of the tasks, until it breaks off. At the
    /// `deadline`, once there has been a result, and on an interrupt, it gives those that it has.
    /// No run is going when it returns.
    pub fn run<B>(
        &mut self,
        tasks: impl Iterator<Item = Task>,
        deadline: Option<Instant>,
        mut take: impl FnMut(Task, Result<Row, RunError>) -> Result<ControlFlow<B>, RunError>,
    ) -> Result<Option<B>, RunError> {
        let result = self.hand_out(tasks, deadline, &mut take);
        self.workers.cancel_all();
        // With none going, no round would carry the order before the next tasks.
        if let Some(followers) = (self.followers.as_mut()).filter(|_| !self.running.is_empty()) {
            followers.cancel_all();
        }
        while !self.running.is_empty() && self.options.check_interrupt().is_ok() {
            for (number, _) in self.results()? {
                self.running.remove(&number);
            }
        }
        result
    }

    fn hand_out<B>(
        &mut self,
        tasks: impl Iterator<Item = Task>,
        deadline: Option<Instant>,
        take: &mut impl FnMut(Task, Result<Row, RunError>) -> Result<ControlFlow<B>, RunError>,
    ) -> Result<Option<B>, RunError> {
        let (mut tasks, mut finished, mut has_any) = (tasks.peekable(), BTreeMap::new(), false);
        loop {
            let interrupt = self.options.check_interrupt();
            let is_late = has_any && deadline.is_some_and(|deadline| Instant::now() >= deadline);
            let is_over = interrupt.is_err() || is_late;
            let first_running = self.running.keys().next().copied().filter(|_| !is_over);
            let ready = finished.extract_if(..first_running.unwrap_or(u64::MAX), |_, _| true);
            for (_, (task, result)) in ready {
                if let ControlFlow::Break(value) = take(task, result)? {
                    return Ok(Some(value));
                }
            }
            if is_over || self.running.is_empty() && tasks.peek().is_none() {
                return interrupt.map(|()| None);
            }
            while let Some(task) = tasks.next_if(|task| self.has_room_for(task)) {
                self.start(task);
            }
            match self.results() {
                Ok(results) => {
                    for (number, result) in results {
                        finished.extend(
                            self.running
                                .remove(&number)
                                .map(|it| (number, (it, result))),
                        );
                        has_any = true;
                    }
                }
                Err(RunError::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn has_room_for(&self, task: &Task) -> bool {
        let may_leave = !matches!(task, Task::Replay { .. });
        let mut followers = self.followers.iter();
        self.workers.has_room() || may_leave && followers.any(|all| all.free_jobs() > 0)
    }

    fn start(&mut self, task: Task) {
        let number = self.next_number;
        self.next_number += 1;
        self.running.insert(number, task.clone());
        match &mut self.followers {
            Some(followers) if !self.workers.has_room() => followers.start(number, task),
            _ => self.workers.start(number, task),
        }
    }

    fn results(&mut self) -> Result<Vec<Done>, RunError> {
        let mut results = match &mut self.followers {
            Some(followers) => followers.results()?,
            None => Vec::new(),
        };
        results.extend(self.workers.results(ROUND));
        Ok(results)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};
    use std::sync::{Arc, Mutex};

    use vtsim_runner::KeptRig;

    use super::*;

    /// Task 0 ends only once tasks 1 and 2 have, and task 3 only when it is cancelled.
    #[test]
    fn results_come_in_order_and_a_break_cancels_the_rest() {
        let started = Mutex::new(Vec::new());
        let perform = |_: &mut KeptRig, task: &Task, cancelled: Arc<AtomicBool>| {
            started.lock().unwrap().push(task.clone());
            let may_end = || match task {
                Task::Point(0) => started.lock().unwrap().contains(&Task::Point(3)),
                Task::Point(3..) => cancelled.load(Ordering::Relaxed),
                _ => true,
            };
            while !may_end() {
                thread::yield_now();
            }
            Ok(Row::default())
        };
        let options = Options::default();
        let mut taken = Vec::new();
        thread::scope(|scope| {
            let mut pool = Pool::new(&options, Workers::new(scope, &perform, 2), None);
            let result = pool.run((0..).map(Task::Point), None, |task, _| {
                taken.push(task);
                Ok(match taken.len() {
                    2 => ControlFlow::Break("enough"),
                    _ => ControlFlow::Continue(()),
                })
            });
            assert_eq!(result.unwrap(), Some("enough"));
            assert!(pool.running.is_empty());
        });
        assert_eq!(taken, [0, 1].map(Task::Point));
        assert_eq!(started.lock().unwrap().len(), 4);
    }
}
