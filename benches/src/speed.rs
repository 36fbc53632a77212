//! What the rig costs in real time, each figure against a reference from the same run.

use std::path::Path;

use anyhow::Result;

use crate::jobs::{self, cpu_bound, download, pair, small_nodes};
use crate::median;
use crate::plain;
use crate::results::Results;
use crate::run::Run;

fn compare(results: &mut Results, measure: &str, figures: [f64; 2]) -> Result<()> {
    results.compare(measure, 1, || Ok(figures)).map(drop)
}

/// Seconds to time 0: the plain way, our first boot, and from our saved rig.
fn boot_s(nodes: u8, runs: usize) -> Result<[f64; 3]> {
    let scenario = small_nodes(nodes);
    Run::passing(&scenario, &[])?;
    median::of(runs, || {
        Ok([
            plain::run(nodes.into(), 0)?.last_time_of("up")?,
            Run::from_cold(&scenario)?.number("/wall_s/boot")?,
            Run::passing(&scenario, &[])?.number("/wall_s/boot")?,
        ])
    })
}

fn boot(results: &mut Results, most: u8, runs: usize) -> Result<()> {
    let (two, many) = (boot_s(2, runs)?, boot_s(most, runs)?);
    let each = |way: usize| (many[way] - two[way]) / f64::from(most - 2);
    for (way, name) in ["plain", "first", "saved"].into_iter().enumerate() {
        results.plot(name, [(2.0, two[way]), (most.into(), many[way])]);
    }
    compare(results, "start_first_s", [two[1], two[0]])?;
    compare(results, "further_node_first_s", [each(1), each(0)])?;
    // A restore is no boot, so it has no reference.
    results.cell("start_saved_s", "ours", two[2]);
    results.cell("further_node_saved_s", "ours", each(2));
    Ok(())
}

/// Ours, and credit2's.
fn cpu_bound_s(millions: u32) -> Result<[f64; 2]> {
    let [ours, credit2] = ["nsx", "credit2"].map(|scheduler| {
        Run::passing(&cpu_bound(millions), &["--scheduler", scheduler])?.number("/wall_s/run")
    });
    Ok([ours?, credit2?])
}

/// Of each datagram in round trips to `host`. The node `b` has an echo of its own.
fn datagram_ms(host: &str, trips: u32, flags: &[&str]) -> Result<f64> {
    let probe = format!("vtsim-probe round-trips {host}");
    let command = format!(
        "vtsim-probe echo & sleep 0.1; {probe} 9 >/dev/null; echo begin; {probe} {trips} >/dev/null; echo end"
    );
    let run = Run::passing(&pair("", "vtsim-probe echo", &command), flags)?;
    Ok(run.lines.begin_to_end()? * 500.0 / f64::from(trips))
}

fn tcp_frame_ms(bytes: u32) -> Result<f64> {
    let run = Run::passing(&download(jobs::FAST_ETHERNET, bytes), &[])?;
    Ok(run.lines.begin_to_end()? * 1e3 / run.number("/frames/sent")?)
}

fn frames(results: &mut Results, scale: u32, runs: usize) -> Result<()> {
    let (trips, few_trips) = (32_000 / scale, 4000 / scale);
    let on_loopback = || datagram_ms("127.0.0.1", trips, &[]);
    results.compare("udp_frame_ms", runs, || {
        Ok([datagram_ms("a", trips, &[])?, on_loopback()?])
    })?;
    results.compare("tcp_frame_ms", runs, || {
        Ok([tcp_frame_ms(64_000_000 / scale)?, on_loopback()?])
    })?;
    results.compare("netfilter_frame_ms", runs, || {
        let bridged = plain::run(2, few_trips)?.begin_to_end()?;
        Ok([
            datagram_ms("a", few_trips, &["--datapath", "netfilter"])?,
            bridged * 500.0 / f64::from(few_trips),
        ])
    })?;
    Ok(())
}

pub fn all(quick: bool, against: Option<&Path>) -> Result<Results> {
    let mut results = Results::with_plot("nodes", "seconds to time 0");
    let (scale, runs) = (if quick { 8 } else { 1 }, median::runs(quick));
    jobs::all(&mut results, quick, against)?;
    frames(&mut results, scale, runs)?;
    boot(&mut results, if quick { 3 } else { 10 }, runs)?;
    results.compare("cpu_bound_s", runs, || cpu_bound_s(4000 / scale))?;
    Ok(results)
}
