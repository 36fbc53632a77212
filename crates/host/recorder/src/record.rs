//! What a run came to, and the few lines that say so to a person.

use std::fmt;

use vtsim_plan::Span;
use vtsim_results::files::word;
use vtsim_results::{Assertion, RunError, Summary};
use vtsim_rig::logs::printable;

/// The terminal shows this many assertions, and the report all of them.
const MAX_SHOWN_ASSERTIONS: usize = 20;
const MAX_SHOWN_FAILURES: usize = 20;

pub struct Record {
    pub summary: Summary,
    /// Why the run broke off, if it did.
    pub error: Option<RunError>,
    /// Whether the nodes got as far as time 0.
    pub has_begun: bool,
    /// Whether a live command reached the run, so that another try would not be the same run.
    pub is_steered: bool,
}

/// One line for each, those that need attention first.
pub fn describe_assertions(assertions: &[Assertion]) -> Vec<String> {
    let mut sorted: Vec<_> = assertions.iter().collect();
    sorted.sort_by_key(|it| it.attention_order());
    let shown = sorted.iter().take(MAX_SHOWN_ASSERTIONS);
    let mut lines: Vec<_> = shown
        .map(|it| format!("{}: {}", it.title(), it.verdict()))
        .collect();
    if lines.len() < sorted.len() {
        lines.push(format!(
            "{} more assertions are in the report",
            sorted.len() - lines.len()
        ));
    }
    lines
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = &self.summary;
        let assertions = describe_assertions(&summary.assertions);
        let failures = summary.failures.iter().map(|failure| &failure.text);
        let failures = failures.take(MAX_SHOWN_FAILURES);
        for line in summary.warnings.iter().chain(&assertions).chain(failures) {
            writeln!(f, "{}", printable(line))?;
        }
        if let more @ 1.. = summary.failures.len().saturating_sub(MAX_SHOWN_FAILURES) {
            writeln!(f, "{more} more failures are in summary.json")?;
        }
        writeln!(
            f,
            "{}: {} of virtual time in {:.1} s, after {:.1} s of booting",
            word(summary.outcome),
            Span::from_nanos(summary.virtual_ns),
            summary.wall_s.run,
            summary.wall_s.boot
        )?;
        if let Some(lag) = summary.max_lag_ns {
            writeln!(f, "lag: {lag} at most")?;
        }
        let frames = summary.frames;
        write!(
            f,
            "frames: {} sent, {} delivered, {} in flight, {} dropped, {} late (largest error {} ns)",
            frames.sent,
            frames.delivered,
            frames.in_flight,
            frames.dropped.total(),
            frames.late,
            frames.max_error_ns
        )
    }
}
