//! The dissertation's spreading model: when each node got the token, however the run is scheduled.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Result, ensure};

use crate::order::LOG;
use crate::results::Results;
use crate::run::{Run, node, two_at_a_time};

/// By then every node's service has started, on any scheduler.
const BEGIN_S: u32 = 2;
const LENGTH_MS: u32 = 700;

/// For each node, the milliseconds until it got the token, if it did in time.
fn spread(nodes: u32, scheduler: &str, tick: Option<&str>) -> Result<Vec<Option<f64>>> {
    let tick = tick
        .map(|tick| format!("[scheduler]\ntick = '{tick}'"))
        .unwrap_or_default();
    let scenario = format!(
        "stop = '{}ms'\n{tick}\n{}count = {nodes}\nservices = ['vtsim-probe spread $VT_INDEX {nodes} {BEGIN_S}']",
        BEGIN_S * 1000 + LENGTH_MS,
        node("")
    );
    let run = Run::under(scheduler, &scenario)?;
    let millis = |nanos: &u64| *nanos as f64 / 1e6 - f64::from(BEGIN_S) * 1e3;
    (1..=nodes)
        .map(|index| {
            Ok(run
                .rows(&format!("n{index}"), LOG)?
                .concat()
                .first()
                .map(millis)
                .filter(|&millis| millis < LENGTH_MS.into()))
        })
        .collect()
}

/// With a busy thread beside it for each core.
fn under_load<T>(work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(2, usize::from) {
            scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let result = work();
        is_done.store(true, Ordering::Relaxed);
        result
    })
}

pub fn all(quick: bool) -> Result<Results> {
    let nodes = if quick { 8 } else { 64 };
    let cases = [
        ("nsx", "nsx", Some("1ms")),
        ("credit", "credit", None),
        ("credit2", "credit2", None),
        ("nsx_tick_100us", "nsx", Some("100us")),
    ];
    let mut spreads = two_at_a_time(&cases, |&(_, scheduler, tick)| {
        spread(nodes, scheduler, tick)
    })?;
    spreads.push(under_load(|| spread(nodes, "nsx", Some("1ms")))?);
    ensure!(
        spreads[0].iter().flatten().count() > 1,
        "the token did not spread"
    );

    let mut results = Results::with_plot("ms", "nodes with the token");
    for (name, times) in cases
        .iter()
        .map(|case| case.0)
        .chain(["nsx_host_loaded"])
        .zip(&spreads)
    {
        let mut curve: Vec<f64> = times.iter().flatten().copied().collect();
        curve.sort_by(f64::total_cmp);
        results.cell(name, "reached", curve.len() as f64);
        if let Some(millis) = curve.get((times.len() * 9).div_ceil(10) - 1) {
            results.cell(name, "90_percent_at_ms", *millis);
        }
        let shifts = times
            .iter()
            .zip(&spreads[0])
            .filter_map(|(time, first)| Some(((*time)? - (*first)?).abs()));
        results.cell(name, "largest_shift_ms", shifts.fold(0.0, f64::max));
        results.plot(
            &name.replace('_', " "),
            curve.into_iter().zip((1..).map(f64::from)),
        );
    }
    Ok(results)
}
