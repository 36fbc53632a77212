//! Times and rates, as Shadow writes them. A bare number is in seconds, or in bits a second.

use vtsim_plan::Span;
use vtsim_scenario::parse_duration;

use crate::place::Result;
use crate::yaml::Value;

fn with_unit(text: &str, bare_unit: &str) -> String {
    let text = text.replace(' ', "");
    match text.ends_with(|last: char| last.is_ascii_digit()) {
        true => text + bare_unit,
        false => text,
    }
}

pub fn parse_time(text: &str) -> std::result::Result<Span, String> {
    parse_duration(&with_unit(text, "s")).map_err(|cause| format!("{text:?} {cause}"))
}

pub fn time(value: &Value) -> Result<Span> {
    parse_time(value.text()?).map_err(|cause| value.wrong(cause))
}

/// As a scenario has it. The scenario's reader checks it.
pub fn rate(text: &str) -> String {
    with_unit(text, "bit")
}

/// As `sleep` takes it.
pub fn seconds(span: Span) -> String {
    std::time::Duration::from_nanos(span.as_nanos())
        .as_secs_f64()
        .to_string()
}
