//! The windows and round-trip times of the TCP connections that sent most.

use std::collections::BTreeMap;

use vtsim_results::files;
use vtsim_results::tables::TcpRow;

use crate::ReportError;
use crate::chart::{COLOURS, Chart, Series};
use crate::folder::{Run, seconds};

/// Each gives its least and its greatest value, so that a sawtooth keeps its teeth.
const STRETCHES: u64 = 200;

type Point = (f64, f64);

/// The lowest and the highest point of each stretch that has any.
#[derive(Default)]
struct Extremes(BTreeMap<u64, [Point; 2]>);

impl Extremes {
    fn add(&mut self, stretch: u64, point: Point) {
        let [low, high] = self.0.entry(stretch).or_insert([point; 2]);
        if point.1 < low.1 {
            *low = point;
        } else if point.1 > high.1 {
            *high = point;
        }
    }

    fn series(&self, name: &str) -> Series {
        let mut points = Vec::from_iter(self.0.values().flatten().copied());
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup();
        Series {
            name: name.into(),
            points,
        }
    }
}

/// Each with its title. A run without `--tcp` has none.
pub fn charts(run: &Run) -> Result<Vec<(&'static str, Chart)>, ReportError> {
    if !run.path.join(files::TCP).exists() {
        return Ok(Vec::new());
    }
    let mut acked = BTreeMap::new();
    run.for_each_row(files::TCP, |row: TcpRow| {
        acked.insert((row.node, row.local, row.remote), row.bytes_acked);
    })?;
    let mut busiest = Vec::from_iter(acked);
    busiest.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
    // Beside a bulk flow, a connection that only answers is only noise.
    let least = busiest.first().map_or(0, |(_, bytes)| bytes / 1000);
    let shown = busiest.into_iter().take(COLOURS.len());
    let shown = shown.filter(|(_, bytes)| *bytes >= least);
    let mut shown = Vec::from_iter(shown.map(|(key, _)| (key, <[Extremes; 2]>::default())));

    let width_ns = run.summary.virtual_ns / STRETCHES + 1;
    run.for_each_row(files::TCP, |row: TcpRow| {
        let key = (row.node, row.local, row.remote);
        if let Some((_, [window, round_trip])) = shown.iter_mut().find(|(it, _)| *it == key) {
            let (stretch, time) = (row.time_ns / width_ns, seconds(row.time_ns));
            window.add(stretch, (time, row.cwnd.into()));
            round_trip.add(stretch, (time, row.srtt_ns as f64 / 1e6));
        }
    })?;
    let port = |address: &str| address.rsplit(':').next().unwrap_or_default().to_owned();
    let chart = |measure: usize, y_label| Chart {
        x_label: "virtual time (s)",
        y_label,
        series: shown
            .iter()
            .map(|((node, local, remote), measures)| {
                measures[measure].series(&format!("{node}:{} → {}", port(local), port(remote)))
            })
            .collect(),
    };
    Ok(vec![
        ("TCP's congestion windows", chart(0, "segments")),
        ("TCP's round-trip times", chart(1, "ms")),
    ])
}
