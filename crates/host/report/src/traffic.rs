//! Throughput, queues, delay, drops and marks over virtual time.

use vtsim_results::tables::{DelayRow, LinkRow};
use vtsim_results::{LinkTotal, files};

use crate::ReportError;
use crate::chart::{COLOURS, Chart, Series};
use crate::folder::{Run, seconds};

const MAX_POINTS: u64 = 200;
const TIME: &str = "virtual time (s)";

/// A value for each stretch of the run. A stretch is a whole number of sample periods.
#[derive(Clone)]
struct Bins {
    width_ns: u64,
    end_ns: u64,
    values: Vec<Option<f64>>,
}

impl Bins {
    fn new(run: &Run, initial: Option<f64>) -> Self {
        let (period, end_ns) = (run.scenario.sample_ns.max(1), run.summary.virtual_ns.max(1));
        let width_ns = end_ns
            .div_ceil(period)
            .div_ceil(MAX_POINTS)
            .saturating_mul(period);
        Self {
            width_ns,
            end_ns,
            values: (0..end_ns.div_ceil(width_ns)).map(|_| initial).collect(),
        }
    }

    fn merge(&mut self, period_end_ns: u64, value: f64, combine: fn(f64, f64) -> f64) {
        let index = (period_end_ns.clamp(1, self.end_ns) - 1) / self.width_ns;
        if let Some(bin) = usize::try_from(index)
            .ok()
            .and_then(|index| self.values.get_mut(index))
        {
            *bin = Some(bin.map_or(value, |old| combine(old, value)));
        }
    }

    fn add(&mut self, period_end_ns: u64, count: u64) {
        self.merge(period_end_ns, count as f64, |sum, more| sum + more);
    }

    /// `scale` gets each value, and its stretch's length in seconds.
    fn series(&self, name: &str, scale: impl Fn(f64, f64) -> f64) -> Series {
        let points = (0..)
            .zip(&self.values)
            .filter_map(|(index, value): (u64, _)| {
                let start = index * self.width_ns;
                let end = start.saturating_add(self.width_ns).min(self.end_ns);
                Some((seconds(end), scale((*value)?, seconds(end - start))))
            });
        Series {
            name: name.into(),
            points: points.collect(),
        }
    }
}

/// The links with the most of `measure`, as many as there are colours.
fn busiest(run: &Run, measure: fn(&LinkTotal) -> u64) -> Vec<(&LinkTotal, Bins)> {
    let mut links: Vec<_> = run
        .summary
        .links
        .iter()
        .filter(|link| measure(link) > 0)
        .collect();
    links.sort_by_key(|link| std::cmp::Reverse(measure(link)));
    links
        .into_iter()
        .take(COLOURS.len())
        .map(|link| (link, Bins::new(run, Some(0.0))))
        .collect()
}

fn bins_of<'a>(links: &'a mut [(&LinkTotal, Bins)], row: &LinkRow) -> Option<&'a mut Bins> {
    // The table puts a quote before a name that looks like a formula.
    let is = |cell: &str, name: &str| cell == name || cell.strip_prefix('\'') == Some(name);
    links
        .iter_mut()
        .find(|(link, _)| is(&row.from, &link.from) && is(&row.to, &link.to))
        .map(|(_, bins)| bins)
}

/// Each with its title. One with no series has nothing to show.
pub fn charts(run: &Run) -> Result<Vec<(&'static str, Chart)>, ReportError> {
    let (mut carried, mut queued) = (
        busiest(run, |link| link.bytes),
        busiest(run, |link| link.max_queue_frames),
    );
    let mut marked = busiest(run, |link| link.marked);
    let mut drops = [
        "loss",
        "full queue",
        "link down",
        "nodes' frames, any cause",
    ]
    .map(|name| (name, Bins::new(run, Some(0.0))));
    run.for_each_row(files::LINKS, |row: LinkRow| {
        if let Some(bins) = bins_of(&mut carried, &row) {
            bins.add(row.time_ns, row.bytes);
        }
        if let Some(bins) = bins_of(&mut queued, &row) {
            bins.merge(row.time_ns, row.max_queue_frames as f64, f64::max);
        }
        if let Some(bins) = bins_of(&mut marked, &row) {
            bins.add(row.time_ns, row.marked);
        }
        for ((_, bins), count) in drops
            .iter_mut()
            .zip([row.lost, row.queue_drops, row.down_drops])
        {
            bins.add(row.time_ns, count);
        }
    })?;
    let [mut least, mut greatest, mut mean, mut frames] = [(); 4].map(|()| Bins::new(run, None));
    run.for_each_row(files::DELAYS, |row: DelayRow| {
        drops[3].1.add(row.time_ns, row.dropped);
        if let (Some(min_ns), Some(mean_ns), Some(max_ns)) = (row.min_ns, row.mean_ns, row.max_ns) {
            least.merge(row.time_ns, min_ns as f64, f64::min);
            greatest.merge(row.time_ns, max_ns as f64, f64::max);
            mean.add(row.time_ns, mean_ns.saturating_mul(row.delivered));
            frames.add(row.time_ns, row.delivered);
        }
    })?;
    for (sum, count) in mean.values.iter_mut().zip(&frames.values) {
        *sum = sum.zip(*count).map(|(sum, count)| sum / count.max(1.0));
    }

    let per_link = |links: Vec<(&LinkTotal, Bins)>, scale: fn(f64, f64) -> f64| {
        links
            .iter()
            .map(|(link, bins)| bins.series(&format!("{} → {}", link.from, link.to), scale))
            .collect()
    };
    let delays = [("greatest", greatest), ("mean", mean), ("least", least)]
        .map(|(name, bins)| bins.series(name, |nanos, _| nanos / 1e6));
    let drops = drops.map(|(name, bins)| bins.series(name, |count, length| count / length));
    let chart = |y_label, series| Chart {
        x_label: TIME,
        y_label,
        series,
    };
    let marks = chart("frames/s", per_link(marked, |count, length| count / length));
    let mut charts = vec![
        (
            "Throughput of the busiest links",
            chart(
                "Mbit/s",
                per_link(carried, |bytes, length| bytes * 8e-6 / length),
            ),
        ),
        (
            "The longest queues",
            chart("frames", per_link(queued, |frames, _| frames)),
        ),
        (
            "Delay of the nodes' frames",
            chart(
                "ms",
                delays
                    .into_iter()
                    .filter(|series| !series.points.is_empty())
                    .collect(),
            ),
        ),
        (
            "Drops",
            chart(
                "frames/s",
                drops
                    .into_iter()
                    .filter(|series| series.points.iter().any(|point| point.1 > 0.0))
                    .collect(),
            ),
        ),
    ];
    // Most runs have no queue that marks.
    if !marks.series.is_empty() {
        charts.push(("ECN marks", marks));
    }
    Ok(charts)
}
