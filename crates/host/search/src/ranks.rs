//! A search under `mpirun`. Rank 0 decides everything, and the others only carry out tasks.
//!
//! They talk in short rounds. Each other rank sends the results that it has, and gets its orders.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vtsim_plan::{Rank, Span};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_results::RunError;
use vtsim_runner::Relay;

use crate::task::Task;
use crate::workers::{Done, Workers};

/// The longest that a rank waits for its own workers between two rounds.
pub const ROUND: Duration = Duration::from_millis(5);

/// What each rank says in the first round.
#[derive(Serialize, Deserialize)]
struct Greeting {
    /// A hash of the work, and of the rig that will do it.
    key: String,
    jobs: usize,
}

#[derive(Default, Serialize, Deserialize)]
struct Orders {
    tasks: Vec<(u64, Task)>,
    /// It is for those too.
    cancel_all: bool,
}

struct Follower {
    free_jobs: usize,
    orders: Orders,
}

/// Rank 0's view of the others. Dropping this ends them.
pub struct Followers<'a> {
    relay: Relay<'a>,
    all: Vec<Follower>,
}

fn write(relay: &mut Relay, message: &impl Serialize) -> Result<(), RunError> {
    let mut bytes = Vec::new();
    encode(message, &mut bytes)?;
    relay.write(&bytes)
}

/// None is the end.
fn read<T: DeserializeOwned>(relay: &mut Relay) -> Result<Option<T>, RunError> {
    let mut decoder = Decoder::default();
    decoder.push(&relay.read()?);
    Ok(decoder.pop()?)
}

impl<'a> Followers<'a> {
    /// `ranks` counts rank 0 too. They are answered with the `start_date`.
    pub fn greet(
        relay: Relay<'a>,
        ranks: Rank,
        key: &str,
        start_date: Span,
    ) -> Result<Self, RunError> {
        let idle = |_| Follower {
            free_jobs: 0,
            orders: Orders::default(),
        };
        let all = (1..ranks).map(idle).collect();
        let mut followers = Self { relay, all };
        let greetings = followers.gather::<Greeting>()?;
        for _ in &greetings {
            write(&mut followers.relay, &start_date)?;
        }
        for (index, greeting) in greetings.into_iter().enumerate() {
            // What it found could not be replayed here.
            if greeting.key != key {
                return Err(RunError::Failed(format!(
                    "rank {} has another scenario or another rig than rank 0; give every machine the same bundle",
                    index + 1
                )));
            }
            followers.all[index].free_jobs = greeting.jobs;
        }
        Ok(followers)
    }

    pub fn free_jobs(&self) -> usize {
        self.all.iter().map(|follower| follower.free_jobs).sum()
    }

    /// One must have a free job.
    pub fn start(&mut self, number: u64, task: Task) {
        if let Some(follower) = self.all.iter_mut().max_by_key(|it| it.free_jobs) {
            follower.free_jobs -= 1;
            follower.orders.tasks.push((number, task));
        }
    }

    /// Each task still gives a result, after a round that has carried it.
    pub fn cancel_all(&mut self) {
        for follower in &mut self.all {
            follower.orders.cancel_all = true;
        }
    }

    pub fn results(&mut self) -> Result<Vec<Done>, RunError> {
        let by_rank = self.gather::<Vec<Done>>()?;
        for follower in &mut self.all {
            write(&mut self.relay, &std::mem::take(&mut follower.orders))?;
        }
        for (follower, results) in self.all.iter_mut().zip(&by_rank) {
            follower.free_jobs += results.len();
        }
        Ok(by_rank.into_iter().flatten().collect())
    }

    fn gather<T: DeserializeOwned>(&mut self) -> Result<Vec<T>, RunError> {
        // This tells the relay that rank 0 is ready.
        self.relay.write(&[])?;
        let silent = || RunError::Failed("a rank has sent nothing".into());
        let next = |_| read(&mut self.relay)?.ok_or_else(silent);
        (0..self.all.len()).map(next).collect()
    }
}

impl Drop for Followers<'_> {
    fn drop(&mut self) {
        let gathered = self.gather::<Vec<Done>>();
        if gathered.is_ok() && self.all.iter().all(|_| self.relay.write(&[]).is_ok()) {
            self.relay.wait_for_exit();
        }
    }
}

/// The first round, on a rank other than 0. Returns rank 0's date.
pub fn greet_leader(relay: &mut Relay, key: String, jobs: usize) -> Result<Span, RunError> {
    write(relay, &Greeting { key, jobs })?;
    read(relay)?.ok_or_else(|| RunError::Failed("rank 0 gave no date".into()))
}

/// All the other rounds.
pub fn follow(mut relay: Relay, workers: &mut Workers) -> Result<(), RunError> {
    write(&mut relay, &Vec::<Done>::new())?;
    while let Some(orders) = read::<Orders>(&mut relay)? {
        for (number, task) in orders.tasks {
            workers.start(number, task);
        }
        if orders.cancel_all {
            workers.cancel_all();
        }
        write(&mut relay, &workers.results(ROUND))?;
    }
    relay.wait_for_exit();
    Ok(())
}
