//! Puts a run's page together.

use maud::{Markup, html};
use vtsim_results::Outcome;
use vtsim_results::files::{self, word};
use vtsim_results::tables::ProgressRow;

use crate::chart::{Chart, Series, shortened};
use crate::folder::{Run, duration, seconds};
use crate::frame::{self, figure, troubles};
use crate::{ReportError, assertions, log_view, output, tcp, timeline, topology, traffic};

const MAX_ROWS: usize = 200;
const MAX_FAILURES: usize = 10;
const MAX_FAILED_NAMED: usize = 50;
/// A partition's event names every node on its sides.
const MAX_EVENT_CHARS: usize = 400;

fn plot(title: &str, chart: &Chart) -> Result<Markup, ReportError> {
    Ok(match chart.series.is_empty() {
        true => html! { figure { h3 { (title) } p.note { "None in this run." } } },
        false => figure(title, &chart.to_svg()?, ""),
    })
}

fn outcome(run: &Run) -> Markup {
    let (summary, frames) = (&run.summary, &run.summary.frames);
    let dropped = frames.dropped;
    let drops = [
        ("down", dropped.down),
        ("loss", dropped.loss),
        ("no path", dropped.no_path),
        ("queue", dropped.queue),
    ];
    let drops = drops.iter().filter(|(_, count)| *count > 0);
    let causes = Vec::from_iter(drops.map(|(cause, count)| format!("{count} {cause}")));
    let failed: Vec<_> = run
        .scenario
        .nodes
        .iter()
        .filter(|node| run.has_failed(node))
        .map(|node| node.name.as_str())
        .collect();
    html! {
        (troubles(summary.error.as_ref(), &summary.warnings))
        dl {
            @if summary.outcome == Outcome::Failed && !failed.is_empty() { dt { "Failed" } dd {
                (failed[..failed.len().min(MAX_FAILED_NAMED)].join(", "))
                @if failed.len() > MAX_FAILED_NAMED { " and " (failed.len() - MAX_FAILED_NAMED) " more" }
            } }
            @for failure in summary.failures.iter().take(MAX_FAILURES) {
                dt { "At " (duration(failure.time_ns)) } dd { (failure.text) }
            }
            dt { "Virtual time" } dd { (duration(summary.virtual_ns)) }
            dt { "Nodes" } dd { (run.scenario.nodes.len()) }
            dt { "Frames" } dd { (frames.sent) " sent, " (frames.delivered) " delivered, " (frames.in_flight) " in flight" }
            dt { "Dropped" } dd { @if causes.is_empty() { "0" } (causes.join(", ")) }
            dt { "Late" } dd { (frames.late) "; the largest error was " (duration(frames.max_error_ns)) }
            dt { "Run with" } dd { "seed " (summary.seed) ", scheduler " (word(summary.scheduler)) ", rig " (word(summary.used.rig)) }
        }
    }
}

fn wall_time(run: &Run) -> Result<Markup, ReportError> {
    let wall_s = run.summary.wall_s;
    let parts = [
        ("Packing the images", wall_s.images),
        ("Starting Xen and Dom0", wall_s.dom0),
        (
            "Booting the nodes",
            (wall_s.boot - wall_s.images - wall_s.dom0).max(0.0),
        ),
        ("Running", wall_s.run),
    ];
    let mut points = Vec::new();
    run.for_each_row(files::PROGRESS, |row: ProgressRow| {
        points.push((row.wall_s, seconds(row.virtual_ns)))
    })?;
    let points = points
        .iter()
        .step_by(points.len().div_ceil(MAX_ROWS).max(1))
        .chain(points.last())
        .copied()
        .collect();
    let progress = Chart {
        x_label: "real time since time 0 (s)",
        y_label: "virtual time (s)",
        series: vec![Series {
            name: "flat where the run is slow".into(),
            points,
        }],
    };
    Ok(html! {
        figure {
            h3 { "By phase" }
            table {
                @for (name, part) in parts {
                    tr {
                        td { (name) }
                        td.number { (format!("{part:.1} s")) }
                        td { meter value=(part) max=(wall_s.boot + wall_s.run) {} }
                    }
                }
            }
        }
        (plot("Progress", &progress)?)
    })
}

fn metrics(run: &Run) -> Markup {
    let of_nodes = run.summary.nodes.iter();
    let all = of_nodes.flat_map(|(node, result)| result.metrics.iter().map(move |it| (node, it)));
    let rows: Vec<_> = all.take(MAX_ROWS).collect();
    html! {
        @if !rows.is_empty() {
            h2 { "Metrics" }
            table { @for (node, (name, value)) in rows { tr { td { (node) } td { (name) } td.number { (value) } } } }
        }
    }
}

pub fn render(run: &Run) -> Result<Markup, ReportError> {
    let (drawing, caption) = topology::render(run);
    let (timeline, timeline_caption) = timeline::render(run)?;
    let body = html! {
        (outcome(run))
        (assertions::render(run.summary.assertions.iter().map(|it| (it, None))))
        (metrics(run))
        h2 { "Nodes and events" }
        section {
            (figure("Topology", &drawing, &caption))
            (figure("Timeline", &timeline, &timeline_caption))
        }
        table {
            @for event in run.events.iter().take(MAX_ROWS) {
                tr { td.number { (duration(event.time_ns)) } td { (event.node) " " (shortened(&event.text, MAX_EVENT_CHARS)) } }
            }
        }
        @if run.events.len() > MAX_ROWS { p.note { "The rest are in " (files::EVENTS) "." } }
        h2 { "Log" }
        (log_view::render(run)?)
        h2 { "Traffic" }
        section { @for (title, chart) in traffic::charts(run)?.into_iter().chain(tcp::charts(run)?) { (plot(title, &chart)?) } }
        h2 { "Wall time" }
        section { (wall_time(run)?) }
        h2 { "Output" }
        (output::render(run))
    };
    Ok(frame::page(&run.path, run.summary.outcome, &body))
}
