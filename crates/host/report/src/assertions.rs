//! The table of assertions, for a run or for a search.

use maud::{Markup, html};
use vtsim_results::Assertion;

use crate::folder::duration;

const MAX_ROWS: usize = 1000;

/// Each comes with the seed of the run in which it first failed or held, if there are several runs.
pub fn render<'a>(all: impl Iterator<Item = (&'a Assertion, Option<u64>)>) -> Markup {
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|(it, _)| it.attention_order());
    html! {
        @if !all.is_empty() {
            h2 { "Assertions" }
            table {
                @for (assertion, seed) in all.iter().take(MAX_ROWS) {
                    tr {
                        td.word { (assertion.kind) }
                        td { (assertion.name) }
                        td.failed[assertion.has_failed() || assertion.never_held()] { (assertion.verdict()) }
                        td.note {
                            @let first = if assertion.kind.can_fail() { &assertion.first_failure } else { &assertion.first_held };
                            @if let Some(first) = first {
                                "first at " (duration(first.time_ns)) " on " (first.node)
                                @if let Some(seed) = seed { ", with seed " (seed) }
                                @if let Some(details) = &first.details { ": " code { (details) } }
                            }
                        }
                    }
                }
            }
            @if all.len() > MAX_ROWS { p.note { "The JSON file has the rest." } }
        }
    }
}
