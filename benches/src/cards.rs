//! Default nodes against what theory says of their links. All figures are in virtual time.

use anyhow::{Context, Result};
use vtsim_results::files::LINKS;
use vtsim_results::tables::{self, LinkRow};

use crate::median::median;
use crate::results::Results;
use crate::run::{Run, two_at_a_time};

const SEGMENT_BITS: f64 = 1448.0 * 8.0;
const PAYLOAD_SHARE: f64 = 1448.0 / 1514.0;
const THRESHOLD_FRAMES: u32 = 20;

/// `senders` nodes each send to `sink` for as long as it reads: first for `warm_up_ms`, and then for
/// the `window_ms` that it measures. Both kinds of node get the `keys`.
fn flows(
    senders: u32,
    keys: &str,
    [warm_up_ms, window_ms]: [u32; 2],
    network: &str,
) -> Result<Run> {
    let scenario = format!(
        "stop = '1h'\n{network}\n\
         [[node]]\nname = 'source'\ncount = {senders}\nprograms = [PROBE, 'ethtool']\n{keys}\nservices = ['vtsim-probe source']\n\
         [[node]]\nname = 'sink'\nprograms = [PROBE, 'ethtool']\n{keys}\nstart = '100ms'\n\
         run = 'for n in $(seq {senders}); do vtsim-probe goodput source$n {warm_up_ms} {window_ms} & done; wait'"
    );
    Run::passing(&scenario, &[])
}

fn mbit(run: &Run) -> Result<f64> {
    Ok(run.rows("sink", "stdout")?.concat().iter().sum::<u64>() as f64 / 1e6)
}

fn congestion_control(name: &str) -> String {
    format!("sysctl = {{ 'net.ipv4.tcp_congestion_control' = '{name}' }}")
}

fn against(results: &mut Results, row: &str, ours: f64, theory: f64) {
    for (column, value) in [("ours", ours), ("theory", theory), ("ratio", ours / theory)] {
        results.cell(row, column, value);
    }
}

fn fill(results: &mut Results, quick: bool) -> Result<()> {
    let rates = [
        (100, 1000),
        (1000, 200),
        (10_000, if quick { 10 } else { 100 }),
    ];
    let runs = two_at_a_time(&rates, |&(rate, window_ms)| {
        let network = format!("[network]\nlatency = '50us'\nbandwidth = '{rate}Mbit'");
        flows(1, "", [20, window_ms], &network)
    })?;
    for ((rate, _), run) in rates.into_iter().zip(runs) {
        let row = format!("one_flow_on_{rate}_mbit");
        against(results, &row, mbit(&run)?, f64::from(rate) * PAYLOAD_SHARE);
    }
    Ok(())
}

/// Mathis and others: a segment for each round trip, times the root of 3 over twice the loss.
fn mathis(results: &mut Results, quick: bool) -> Result<()> {
    let (losses, round_trip_s) = ([0.5, 2.0], 0.04);
    let runs = two_at_a_time(&losses, |percent| {
        let link = format!(
            "[[link]]\nbetween = ['source', 'sink']\nlatency = '20ms'\nbandwidth = '100Mbit'\nforward.loss = '{percent}%'"
        );
        let window_ms = if quick { 10_000 } else { 300_000 };
        flows(1, &congestion_control("reno"), [2000, window_ms], &link)
    })?;
    for (percent, run) in losses.into_iter().zip(runs) {
        let theory = SEGMENT_BITS / round_trip_s * (150.0_f64 / percent).sqrt() / 1e6;
        against(
            results,
            &format!("reno_at_{percent}_percent_mbit"),
            mbit(&run)?,
            theory,
        );
    }
    Ok(())
}

/// The DCTCP paper: the queue peaks at the threshold plus the number of flows. A cycle takes about
/// two milliseconds here, so the median of such periods' longest queues is its usual peak.
fn dctcp(results: &mut Results, quick: bool) -> Result<()> {
    let network = format!(
        "[network]\nlatency = '25us'\nbandwidth = '1Gbit'\nsample = '2ms'\n[[switch]]\nname = 's'\n\
         [[link]]\nbetween = ['source', 's']\n\
         [[link]]\nbetween = ['s', 'sink']\nforward = {{ aqm = 'step', threshold = {THRESHOLD_FRAMES} }}"
    );
    let offloads = [
        ("on", ""),
        ("off", "setup = 'ethtool -K eth0 tso off gso off gro off'"),
    ];
    let counts: &[u32] = if quick { &[2] } else { &[2, 4, 8] };
    let cases = Vec::from_iter(
        counts
            .iter()
            .flat_map(|&count| offloads.map(|it| (count, it))),
    );
    let runs = two_at_a_time(&cases, |&(count, (_, setup))| {
        let keys = format!("{}\n{setup}", congestion_control("dctcp"));
        flows(count, &keys, [100, 200], &network)
    })?;
    for ((count, (state, _)), run) in cases.into_iter().zip(runs) {
        let mut rows =
            tables::read(&run.out().join(LINKS))?.collect::<Result<Vec<LinkRow>, _>>()?;
        rows.retain(|row| row.to == "sink" && (200_000_000..400_000_000).contains(&row.time_ns));
        rows.first().context("the bottleneck was idle")?;
        let row = format!("dctcp_{count}_flows_offloads_{state}_frames");
        let peak = median(rows.iter().map(|row| row.max_queue_frames as f64));
        against(results, &row, peak, (THRESHOLD_FRAMES + count).into());
        let highest = rows.iter().map(|row| row.max_queue_frames).max();
        results.cell(&row, "highest", highest.unwrap_or(0) as f64);
        results.cell(
            &row,
            "mean",
            median(rows.iter().map(|row| row.mean_queue_frames)),
        );
        results.cell(&row, "mbit", mbit(&run)?);
    }
    Ok(())
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::default();
    fill(&mut results, quick)?;
    mathis(&mut results, quick)?;
    dctcp(&mut results, quick)?;
    Ok(results)
}
