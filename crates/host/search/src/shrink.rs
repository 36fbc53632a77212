//! Removes and shortens the faults of a failing run, for as long as it fails in the same way.

use std::ops::ControlFlow;

use vtsim_chaos::{Fault, simpler};
use vtsim_plan::{Chaos, VirtualTime};
use vtsim_results::Failure;
use vtsim_results::RunError;

use crate::pool::Pool;
use crate::task::{Row, Task};

/// For one failure. Eight faults of which two matter take about a third of these.
const MAX_TRIES: usize = 100;

/// A run that fails.
#[derive(Clone)]
pub struct Case {
    pub seed: u64,
    pub faults: Vec<Fault>,
    pub failure: Failure,
    /// When the run ends by itself. Never, if it was ended for its failure.
    pub end: VirtualTime,
}

impl Case {
    /// None if the run passed.
    pub fn of(task: Task, row: &Row) -> Option<Self> {
        let Task::Trial { seed, faults, .. } = task else {
            return None;
        };
        Some(Self {
            seed,
            faults,
            failure: row.failure.clone()?,
            end: match row.failed_fast {
                true => VirtualTime::NEVER,
                false => VirtualTime::from_nanos(row.virtual_ns),
            },
        })
    }
}

/// After each try, `report` gets the simplest case so far and the number of tries.
pub fn shrink(
    pool: &mut Pool,
    chaos: &Chaos,
    mut best: Case,
    mut report: impl FnMut(&Case, usize) -> Result<(), RunError>,
) -> Result<Case, RunError> {
    let mut tried: Vec<Task> = Vec::new();
    loop {
        let failed_at = VirtualTime::from_nanos(best.failure.time_ns);
        let lists = simpler(chaos, &best.faults, failed_at).into_iter();
        let seed = best.seed;
        let tasks: Vec<_> = (lists.map(|faults| Task::Trial {
            seed,
            faults,
            is_shrinking: true,
        }))
        .filter(|task| !tried.contains(task))
        .take(MAX_TRIES - tried.len())
        .collect();
        let better = pool.run(tasks.into_iter(), None, |task, result| {
            tried.push(task.clone());
            let case = Case::of(task, &result?).filter(|it| it.failure.cause == best.failure.cause);
            report(case.as_ref().unwrap_or(&best), tried.len())?;
            Ok(case.map_or(ControlFlow::Continue(()), ControlFlow::Break))
        })?;
        match better {
            Some(case) => best = case,
            None => return Ok(best),
        }
    }
}
