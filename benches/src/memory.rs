//! Watches what a child vtctl and its QEMU use, to see whether it grows.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, anyhow, ensure};

use crate::results::Results;

pub fn children(process: &str) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{process}/task"))
        .into_iter()
        .flatten()
        .flatten();
    let lists = tasks.filter_map(|task| fs::read_to_string(task.path().join("children")).ok());
    lists
        .collect::<String>()
        .split_whitespace()
        .map(String::from)
        .collect()
}

/// In KiB: that of vtctl, and of its QEMU.
pub fn host_memory() -> Option<[f64; 2]> {
    let resident = |process: &str| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
        status
            .split("VmRSS:")
            .nth(1)?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let vtctl = children("self").pop()?;
    Some([resident(&vtctl)?, resident(&children(&vtctl).pop()?)?])
}

/// Takes a `sample` ten times a second during the `work`.
pub fn watched<S: Send, T>(
    sample: impl Fn() -> Option<S> + Send,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, Vec<S>)> {
    let (running, ended) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let watcher = scope.spawn(move || {
            let period = Duration::from_millis(100);
            let is_running = || ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout);
            std::iter::from_fn(|| is_running().then(&sample))
                .flatten()
                .collect()
        });
        let result = work();
        drop(running);
        let samples = watcher.join();
        Ok((
            result?,
            samples.map_err(|_| anyhow!("the watcher panicked"))?,
        ))
    })
}

/// Also returns the most that vtctl and its QEMU had together.
pub fn with_peak_mib<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let (result, samples) = watched(host_memory, work)?;
    let sums = samples.iter().map(|[vtctl, qemu]| vtctl + qemu);
    Ok((result, sums.fold(0.0, f64::max) / 1024.0))
}

/// The most in the last quarter over the most in the second. The first has the boot.
pub fn note_growth<const N: usize>(
    results: &mut Results,
    row: &str,
    names: [&str; N],
    samples: &[[f64; N]],
) -> Result<()> {
    let quarter = samples.len() / 4;
    ensure!(quarter > 0, "{row} was too short to measure");
    for (index, name) in names.into_iter().enumerate() {
        let most = |from: usize| {
            samples[from..][..quarter]
                .iter()
                .map(|sample| sample[index])
                .fold(0.0, f64::max)
        };
        results.cell(
            row,
            &format!("{name}_growth"),
            most(samples.len() - quarter) / most(quarter),
        );
    }
    Ok(())
}
