//! What going back costs, and what a run pays for its checkpoints.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::median;
use crate::results::Results;
use crate::run::{Run, beside};

const FIVE_NODES: &str = r#"
    stop = "SECONDSs"
    [[node]]
    name = "server"
    disks = { "/data" = "16MiB" }
    services = ["while sleep 0.2; do date >>/data/log; sync; done"]
    [[node]]
    name = "client"
    count = 4
    services = ["ping -q -i 0.01 server"]
"#;

fn five_nodes(seconds: u32) -> String {
    FIVE_NODES.replace("SECONDS", &seconds.to_string())
}

/// The real seconds of a live command, with the start of its process.
fn command_s(folder: &Path, words: &str) -> Result<f64> {
    let began = Instant::now();
    let status = Command::new(beside("vtctl")?)
        .args(words.split(' '))
        .args(["--run", "bench.out"])
        .current_dir(folder)
        .stdout(Stdio::null())
        .status()?;
    ensure!(status.success(), "{words} ended with {status}");
    Ok(began.elapsed().as_secs_f64())
}

/// Of rewinds by ever longer distances, from the end of a run of that many seconds to its start.
fn rewinds_s(seconds: u32) -> Result<Vec<f64>> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("bench.toml"), five_nodes(seconds + 1))?;
    let mut run = Command::new(beside("vtctl")?)
        .args(["run", "bench.toml", "--paused", "--quiet"])
        .current_dir(&folder)
        .stdout(Stdio::null())
        .spawn()?;
    let times = command_s(folder.path(), &format!("advance {seconds}s")).and_then(|_| {
        let rewind = |step: u32| {
            let to_ms = seconds * (1000 - 10 * step * step);
            command_s(folder.path(), &format!("rewind --to {to_ms}ms"))
        };
        (1..=10).map(rewind).collect()
    });
    run.kill()?;
    run.wait()?;
    times
}

pub fn add(results: &mut Results, quick: bool, against: Option<&Path>) -> Result<()> {
    let (seconds, rounds) = (if quick { 10 } else { 120 }, median::runs(quick));
    let reference = against.map_or_else(|| beside("vtctl"), |it| Ok(it.into()))?;
    let start_s = || Run::by(&reference, &five_nodes(1), &[], &[])?.number("/wall_s/boot");
    // This saves the rig.
    start_s()?;
    let [usual, slowest, start] = median::of(rounds, || {
        let times = rewinds_s(seconds)?;
        let slowest = times.iter().copied().fold(0.0, f64::max);
        Ok([median::median(times), slowest, start_s()?])
    })?;
    for (row, rewind) in [("median", usual), ("slowest", slowest)] {
        results.compare(&format!("{row} rewind and a start, s"), 1, || {
            Ok([rewind, start])
        })?;
    }
    let run_s = |variables: &[(&str, &str)]| {
        Run::with_environment(&five_nodes(seconds), &[], variables)?.number("/wall_s/run")
    };
    results.compare("run with checkpoints and not, s", rounds, || {
        Ok([run_s(&[])?, run_s(&[("VTSIM_CHECKPOINTS_MIB", "0")])?])
    })?;
    Ok(())
}
