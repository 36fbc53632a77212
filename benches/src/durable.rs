//! The control for false alarms: searches of programs that store their records correctly.

use anyhow::{Context, Result, ensure};

use crate::results::Results;
use crate::search::Search;

const SCENARIO: &str = include_str!("../durable.toml");

fn passes(results: &mut Results, row: &str, scenario: &str, runs: u32) -> Result<()> {
    let search = Search::new(scenario)?;
    let seconds = search.run(&format!("--runs {runs} --require-sometimes"), 0)?;
    let assertions = search.found("/assertions")?;
    let checks = assertions.as_array().context("no assertions")?.iter();
    let checks = checks.filter(|it| it["kind"] == "always");
    let faults = search.found("/faults")?;
    eprintln!("bench: faults {faults}");
    results.cell(row, "runs", search.number("/runs")?);
    results.cell(row, "failed", search.number("/failed_runs")?);
    for kind in ["disk", "crash"] {
        results.cell(row, kind, faults[kind].as_f64().unwrap_or(0.0));
    }
    let count = checks.filter_map(|it| it["count"].as_f64()).sum();
    results.cell(row, "checks", count);
    results.cell(row, "wall_s", seconds);
    Ok(())
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::default();
    let careless = Search::new(&SCENARIO.replace("keep fsync", "keep careless"))?;
    careless.run("--no-shrink --runs 10", 1)?;
    let cause = careless.found("/failures/0/cause")?;
    ensure!(cause.to_string().contains("Careless keeps"), "{cause}");

    let [all, few] = if quick { [6, 2] } else { [500, 50] };
    passes(&mut results, "all faults", SCENARIO, all)?;
    let of_disks = SCENARIO.replace("[chaos]", "[chaos]\nfaults = ['disk', 'crash']");
    passes(&mut results, "disks and power", &of_disks, few)?;
    let debian = of_disks.replace("\ndisks = ", "\nkernel = 'debian'\ndisks = ");
    passes(&mut results, "the same, Debian's kernel", &debian, few)?;
    Ok(results)
}
