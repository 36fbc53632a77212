//! The page of a search.

use std::path::Path;

use maud::{Markup, html};
use vtsim_results::files::{self, read_main, word};
use vtsim_results::tables::{self, RunRow};
use vtsim_results::{Exploration, Finding, Outcome};

use crate::folder::duration;
use crate::frame::{self, troubles};
use crate::{ReportError, assertions};

const MAX_SQUARES: usize = 2000;
fn finding(folder: &Path, number: usize, finding: &Finding) -> Markup {
    let report = format!("{}/{number}/run/{}", files::FAILURES, files::REPORT);
    let seeds: Vec<_> = finding.seeds.iter().map(u64::to_string).collect();
    html! {
        h3 { (number) ". " (finding.cause_text) }
        p.note {
            "Runs that failed in this way: " (finding.runs) ". Their seeds: " (seeds.join(", "))
            @if finding.runs > seeds.len() as u64 { " and more" } ". "
            "Faults that seed " (finding.seed) " drew: " (finding.faults_drawn) ". "
            @if finding.shrunk { "This is what shrinking left." } @else { "It has not been shrunk to the end." }
        }
        table {
            @let (before, after): (Vec<_>, Vec<_>) = finding.steps.iter().partition(|step| step.time_ns <= finding.failure.time_ns);
            @for step in before { tr { td.number { (duration(step.time_ns)) } td { (step.line()) } } }
            tr { td.number { (duration(finding.failure.time_ns)) } td.failed { (finding.failure.text) } }
            @for step in after { tr { td.number { (duration(step.time_ns)) } td { (step.line()) } } }
        }
        @if folder.join(&report).is_file() { p { a href=(report) { "The report of this run, with its log" } } }
        pre { "vtctl run " (finding.scenario) " --until " (finding.just_before()) }
    }
}

pub(crate) fn render(folder: &Path) -> Result<Markup, ReportError> {
    let found: Exploration = read_main(folder, files::EXPLORE)?;
    let path = folder.join(files::RUNS);
    let rows: Vec<RunRow> = tables::read(&path)?
        .take(MAX_SQUARES)
        .collect::<Result<_, _>>()?;
    let faults = found
        .faults
        .iter()
        .map(|(kind, count)| format!("{count} {kind}"));
    let body = html! {
        (troubles(found.error.as_ref(), &found.warnings))
        dl {
            dt { "Scenario" } dd { (found.scenario) }
            dt { "Runs" } dd { (found.runs) ", of which " (found.failed_runs) " failed; " (found.shrinking_runs) " more for shrinking" }
            dt { "Faults drawn" } dd { @if found.faults.is_empty() { "none" } (Vec::from_iter(faults).join(", ")) }
            dt { "Real time" } dd { (format!("{:.1} s", found.wall_s)) ", with " (found.jobs) " at a time" }
        }
        @if !found.failures.is_empty() { h2 { "Failures" } }
        @for (number, it) in (1..).zip(&found.failures) { (finding(folder, number, it)) }
        (assertions::render(found.assertions.iter().map(|it| (&it.total, it.seed))))
        h2 { "Runs" }
        div.runs {
            @for row in &rows {
                i.bad[row.outcome != Outcome::Passed] title={ "seed " (row.seed) " " (word(row.outcome)) " (" (row.faults) ") " (row.cause) } {}
            }
        }
        p.note { "A square for each of the first " (rows.len()) " runs, orange if it failed. " (files::RUNS) " has them all." }
    };
    Ok(frame::page(folder, found.outcome, &body))
}
