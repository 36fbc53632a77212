//! Puts the page together. maud escapes every value; only drawings and the style go in as they are.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::Deserialize;

use crate::chart::{Chart, Series};
use crate::folder::{Run, duration, files, seconds};
use crate::{ReportError, output, timeline, topology, traffic};

const MOST_ROWS: usize = 200;

#[derive(Deserialize)]
struct Progress {
    wall_s: f64,
    virtual_ns: u64,
}

fn figure(title: &str, svg: &str, caption: &str) -> Markup {
    html! {
        figure role="group" aria-label=(title) {
            h3 { (title) }
            (PreEscaped(svg))
            @if !caption.is_empty() { figcaption.note { (caption) } }
        }
    }
}

fn plot(title: &str, chart: &Chart) -> Result<Markup, ReportError> {
    Ok(match chart.series.is_empty() {
        true => html! { figure { h3 { (title) } p.note { "None in this run." } } },
        false => figure(title, &chart.to_svg()?, ""),
    })
}

fn outcome(run: &Run) -> Markup {
    let (summary, frames) = (&run.summary, &run.summary.frames);
    let drops = frames.dropped.iter().filter(|(_, count)| **count > 0);
    let causes: Vec<_> = drops
        .map(|(cause, count)| format!("{count} {}", cause.replace('_', " ")))
        .collect();
    let failed: Vec<_> = run
        .scenario
        .nodes
        .iter()
        .filter(|node| run.has_failed(node))
        .map(|node| node.name.as_str())
        .collect();
    html! {
        @if let Some(error) = &summary.error { pre { (error) } }
        @if !summary.warnings.is_empty() {
            ul.warnings { @for warning in &summary.warnings { li { (warning) } } }
        }
        dl {
            @if summary.outcome == "failed" { dt { "Failed" } dd { (failed.join(", ")) } }
            dt { "Virtual time" } dd { (duration(summary.virtual_ns)) }
            dt { "Nodes" } dd { (run.scenario.nodes.len()) }
            dt { "Frames" } dd { (frames.sent) " sent, " (frames.delivered) " delivered, " (frames.in_flight) " in flight" }
            dt { "Dropped" } dd { @if causes.is_empty() { "0" } (causes.join(", ")) }
            dt { "Late" } dd { (frames.late) "; the largest error was " (duration(frames.max_error_ns)) }
            dt { "Run with" } dd { "seed " (summary.seed) ", scheduler " (summary.scheduler) ", rig " (summary.rig) }
        }
    }
}

fn wall_time(run: &Run) -> Result<Markup, ReportError> {
    let part = |name: &str| run.summary.wall_s.get(name).copied().unwrap_or(0.0);
    let parts = [
        ("Packing the images", part("images")),
        ("Starting Xen and Dom0", part("dom0")),
        (
            "Booting the nodes",
            (part("boot") - part("images") - part("dom0")).max(0.0),
        ),
        ("Running", part("run")),
    ];
    let mut points = Vec::new();
    run.for_each_row(files::PROGRESS, |row: Progress| {
        points.push((row.wall_s, seconds(row.virtual_ns)))
    })?;
    let points = points
        .iter()
        .step_by(points.len().div_ceil(MOST_ROWS).max(1))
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
                @for (name, wall_s) in parts {
                    tr {
                        td { (name) }
                        td.number { (format!("{wall_s:.1} s")) }
                        td { meter value=(wall_s) max=(part("boot") + part("run")) {} }
                    }
                }
            }
        }
        (plot("Progress", &progress)?)
    })
}

pub fn render(run: &Run) -> Result<Markup, ReportError> {
    let folder = std::fs::canonicalize(&run.path).unwrap_or_default();
    let name = folder.file_stem().unwrap_or_default().to_string_lossy();
    let (drawing, caption) = topology::render(run);
    Ok(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { (name) ": " (run.summary.outcome) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { (name) " " span.outcome.bad[run.summary.outcome != "passed"] { (run.summary.outcome) } }
                (outcome(run))
                h2 { "Nodes and events" }
                section {
                    (figure("Topology", &drawing, &caption))
                    (figure("Timeline", &timeline::render(run)?, timeline::CAPTION))
                }
                table {
                    @for event in run.events.iter().take(MOST_ROWS) {
                        tr { td.number { (duration(event.time_ns)) } td { (event.node) " " (event.event) } }
                    }
                }
                @if run.events.len() > MOST_ROWS { p.note { "The rest are in " (files::EVENTS) "." } }
                h2 { "Traffic" }
                section { @for (title, chart) in traffic::charts(run)? { (plot(title, &chart)?) } }
                h2 { "Wall time" }
                section { (wall_time(run)?) }
                h2 { "Output" }
                (output::render(run))
            }
        }
    })
}
