//! `start_date`.

use std::time::UNIX_EPOCH;

use toml::value::{Datetime, Offset};
use vtsim_plan::Span;

use crate::document::Value;
use crate::error::Mistake;

/// 2200-01-01. With the longest run added, Linux's clock still holds it.
const MAX_DATE: i128 = 7_258_118_400_000_000_000;

pub fn is_now(value: Value) -> bool {
    value.one_of(&[("now", ())]).is_ok()
}

/// As a scenario writes it. `date` counts from the Unix epoch.
pub fn format_date(date: Span) -> String {
    let date = jiff::Timestamp::from_nanosecond(date.as_nanos().into());
    date.unwrap_or_default().to_string()
}

/// Since the Unix epoch. A date with no offset is in UTC.
pub fn read(value: Value) -> Result<Span, Mistake> {
    if is_now(value) {
        return Ok(Span::from_secs(
            UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        ));
    }
    let nanos = value.datetime().and_then(|written| {
        let local = Datetime {
            offset: None,
            ..written
        };
        let local: jiff::civil::DateTime = local.to_string().parse().ok()?;
        let east_minutes = match written.offset {
            Some(Offset::Custom { minutes }) => i128::from(minutes),
            _ => 0,
        };
        let as_utc = jiff::tz::Offset::UTC.to_timestamp(local).ok()?;
        Some(as_utc.as_nanosecond() - east_minutes * 60_000_000_000)
    });
    let nanos = nanos
        .ok_or_else(|| value.wrong("must be a date such as 2000-01-01T00:00:00Z, or \"now\""))?;
    // Linux refuses a date that would put its own boot before 1970.
    let is_valid = (86_400_000_000_000..MAX_DATE).contains(&nanos);
    let nanos = u64::try_from(nanos).ok().filter(|_| is_valid);
    nanos
        .map(Span::from_nanos)
        .ok_or_else(|| value.wrong("must be from 1970-01-02 to 2199-12-31"))
}
