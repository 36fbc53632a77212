//! What all pages have in common. maud escapes every value; only drawings and the style go in as they are.

use std::path::Path;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use vtsim_results::Outcome;
use vtsim_results::files::word;

/// The one script that a page may run is [`crate::log_view::FILTER`], which has this hash.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; \
    script-src 'unsafe-hashes' 'sha256-QRiFPcHXmdAqUK0etucWuLpO8GkqwTQy44Ecq+DvxQg='";

const MAX_WARNINGS: usize = 100;

/// The page is named after its `folder`.
pub fn page(folder: &Path, outcome: Outcome, body: &Markup) -> Markup {
    let folder = std::fs::canonicalize(folder).unwrap_or_default();
    let name = folder.file_stem().unwrap_or_default().to_string_lossy();
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (name) ": " (word(outcome)) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { (name) " " span.outcome.bad[outcome != Outcome::Passed] { (word(outcome)) } }
                (body)
            }
        }
    }
}

pub fn figure(title: &str, svg: &str, caption: &str) -> Markup {
    html! {
        figure role="group" aria-label=(title) {
            h3 { (title) }
            (PreEscaped(svg))
            @if !caption.is_empty() { figcaption.note { (caption) } }
        }
    }
}

pub fn troubles(error: Option<&String>, warnings: &[String]) -> Markup {
    html! {
        @if let Some(error) = error { pre { (error) } }
        @if !warnings.is_empty() {
            ul.warnings { @for warning in warnings.iter().take(MAX_WARNINGS) { li { (warning) } } }
        }
        @if warnings.len() > MAX_WARNINGS { p.note { "The JSON file has the other warnings." } }
    }
}
