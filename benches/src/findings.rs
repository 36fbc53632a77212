//! Searches of the examples, in which no fault is scripted.

use std::fs;

use anyhow::{Result, ensure};

use crate::results::Results;
use crate::search::Search;

const LOST_WRITES: &str = "always \"acknowledged writes are kept\" failed";
const MAX_EVENTS: f64 = 3.0;

/// Each search begins with seeds that no other has used.
fn sentinel(results: &mut Results, first_seed: u32) -> Result<()> {
    let search = Search::new(include_str!("../../examples/sentinel.toml"))?;
    let seconds = search.run(&format!("--runs 50 --seed {first_seed}"), 1)?;
    let scenario = fs::read_to_string(search.out().join("failures/1/scenario.toml"))?;
    let events = search.number("/failures/0/events")?;
    ensure!(
        search.found("/failures/0/cause")? == LOST_WRITES && events <= MAX_EVENTS,
        "the search found this:\n{scenario}"
    );
    eprintln!("bench: {}", search.found("/failures/0/steps")?);
    let row = format!("sentinel, from seed {first_seed}");
    for name in ["runs", "shrinking_runs"] {
        results.cell(&row, name, search.number(&format!("/{name}"))?);
    }
    results.cell(&row, "events", events);
    results.cell(&row, "wall_s", seconds);
    Ok(())
}

fn etcd(results: &mut Results, runs: u32) -> Result<()> {
    let search = Search::new(include_str!("../../examples/etcd-chaos.toml"))?;
    let seconds = search.run(&format!("--runs {runs}"), 0)?;
    eprintln!("bench: faults {}", search.found("/faults")?);
    eprintln!("bench: assertions {}", search.found("/assertions")?);
    results.cell("etcd", "runs", search.number("/runs")?);
    results.cell("etcd", "wall_s", seconds);
    Ok(())
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::default();
    for first_seed in [1, 101, 201].into_iter().take(if quick { 1 } else { 3 }) {
        sentinel(&mut results, first_seed)?;
    }
    etcd(&mut results, if quick { 4 } else { 100 })?;
    Ok(results)
}
