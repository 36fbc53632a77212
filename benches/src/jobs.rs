//! The real time of some usual jobs, and that of another build of vtctl on the same ones.

use std::path::Path;

use anyhow::Result;

use crate::median;
use crate::results::Results;
use crate::rig::IDLE_HOUR;
use crate::run::{FROM_COLD, Run, beside};

/// `b` runs the `command` once `a` is listening.
pub fn pair(network: &str, service: &str, command: &str) -> String {
    format!(
        "[network]\n{network}\n\
         [[node]]\nname = 'a'\nprograms = [PROBE]\nservices = ['{service}']\n\
         [[node]]\nname = 'b'\nprograms = [PROBE]\nstart = '100ms'\nrun = '{command}'"
    )
}

pub const FAST_ETHERNET: &str = "latency = '5ms'\nbandwidth = '100Mbit'";
const GIGABIT: &str = "latency = '1ms'\nbandwidth = '1Gbit'";

pub fn download(network: &str, bytes: u32) -> String {
    pair(
        network,
        &format!("truncate -s {bytes} /tmp/data; httpd -f -h /tmp"),
        "echo begin; wget -q -O /dev/null http://198.18.0.1/data; echo end",
    )
}

pub fn cpu_bound(millions: u32) -> String {
    format!(
        "[[node]]\nname = 'n'\ncount = 4\nprograms = [PROBE]\nrun = 'vtsim-probe spin {millions}'"
    )
}

pub fn small_nodes(count: u8) -> String {
    format!(
        "[[node]]\nname = 'n'\ncount = {count}\nmemory = '64MiB'\nprograms = [PROBE]\nrun = ':'"
    )
}

fn further_node_s(vtctl: &Path, most: u8) -> Result<f64> {
    let [two, many] = [2, most]
        .map(|count| Run::by(vtctl, &small_nodes(count), &[], FROM_COLD)?.number("/wall_s/boot"));
    Ok((many? - two?) / f64::from(most - 2))
}

/// The two builds take turns, so that a change in the machine's speed hits both.
pub fn measure(
    results: &mut Results,
    (name, runs, against): (&str, usize, Option<&Path>),
    seconds: impl Fn(&Path) -> Result<f64>,
) -> Result<()> {
    let ours = beside("vtctl")?;
    let Some(other) = against else {
        let [median] = median::of(runs, || Ok([seconds(&ours)?]))?;
        results.cell(name, "ours", median);
        return Ok(());
    };
    results.compare(name, runs, || Ok([seconds(&ours)?, seconds(other)?]))?;
    Ok(())
}

pub fn all(results: &mut Results, quick: bool, against: Option<&Path>) -> Result<()> {
    let (scale, runs) = (if quick { 8 } else { 1 }, median::runs(quick));
    let trips = format!("vtsim-probe round-trips a {} >/dev/null", 2000 / scale);
    let calls = format!("vtsim-probe system-calls {}", 100_000 / scale);
    for (name, scenario) in [
        ("job_round_trips_s", pair("", "vtsim-probe echo", &trips)),
        (
            "job_tcp_100_mbit_s",
            download(FAST_ETHERNET, 100_000_000 / scale),
        ),
        ("job_tcp_1_gbit_s", download(GIGABIT, 100_000_000 / scale)),
        ("job_system_calls_s", pair("", "sleep 1h", &calls)),
        (
            "job_etcd_s",
            include_str!("../../examples/etcd.toml").into(),
        ),
        ("job_idle_hour_s", IDLE_HOUR.into()),
        ("job_cpu_bound_s", cpu_bound(4000 / scale)),
    ] {
        measure(results, (name, runs, against), |vtctl| {
            Run::by(vtctl, &scenario, &[], &[])?.number("/wall_s/run")
        })?;
    }
    // A run's start and end are a fifth of that job.
    let gigabit = download(GIGABIT, 100_000_000 / scale);
    measure(results, ("transfer_1_gbit_s", runs, against), |vtctl| {
        Run::by(vtctl, &gigabit, &[], &[])?.lines.begin_to_end()
    })?;
    measure(results, ("job_further_node_s", runs, against), |vtctl| {
        further_node_s(vtctl, if quick { 3 } else { 10 })
    })
}
