//! Quantities with units, as people type them. Decimals are exact.
//!
//! An error is the rest of a sentence that starts with the key and its value.

use std::num::NonZero;

use vtsim_plan::{BitRate, Capacity, Dilation, QueueLimit, Span};

const SECOND: u128 = 1_000_000_000;
const MAX_BITS: u128 = 1_000_000_000_000;
const MAX_QUEUE_FRAMES: u64 = 1_000_000;
const MAX_SPAN: Span = Span::from_secs(3650 * 86_400);

/// A decimal number as `digits / scale`.
#[derive(Clone, Copy)]
pub struct Decimal {
    digits: u128,
    scale: u128,
}

impl Decimal {
    /// The number at the start of `text`, and the unit after it.
    pub fn split(text: &str) -> Result<(Self, &str), String> {
        let text = text.trim();
        if text.starts_with(['-', '−']) {
            return Err("is negative".into());
        }
        let end = text.find(|c: char| !c.is_ascii_digit() && !"._,".contains(c));
        let (number, unit) = text.split_at(end.unwrap_or(text.len()));
        if number.contains(',') {
            return Err(
                "has a comma; write decimals with a point, and no thousands separator".into(),
            );
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let digits = format!("{whole}{fraction}");
        if digits.len() > 24 {
            return Err("has too many digits".into());
        }
        let decimal = Self {
            digits: digits.parse().map_err(|_| "does not start with a number")?,
            scale: fraction.bytes().fold(1, |scale, _| scale * 10),
        };
        Ok((decimal, unit.trim()))
    }

    /// The number times `factor`, if that is whole.
    pub fn times(self, factor: u128) -> Option<u128> {
        let product = self.digits.saturating_mul(factor);
        product
            .is_multiple_of(self.scale)
            .then(|| product / self.scale)
    }
}

/// For example `250ms`, `1.5 s` or `2min`.
pub fn parse_duration(text: &str) -> Result<Span, String> {
    let (number, unit) = Decimal::split(text)?;
    let factor = match unit.to_lowercase().as_str() {
        "" if number.digits == 0 => 1,
        "" => {
            return Err(format!(
                "has no unit; write \"{0}ms\" or \"{0}s\"",
                text.trim()
            ));
        }
        "ns" | "nsec" | "nanosecond" | "nanoseconds" => 1,
        "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => 1_000,
        "ms" | "msec" | "millisecond" | "milliseconds" => 1_000_000,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600 * SECOND,
        "d" | "day" | "days" => 86_400 * SECOND,
        _ => {
            return Err("needs one number and one of the units ns, us, ms, s, min, h and d".into());
        }
    };
    let nanos = number.times(factor).ok_or("is finer than a nanosecond")?;
    let span = u64::try_from(nanos).ok().map(Span::from_nanos);
    span.filter(|&span| span <= MAX_SPAN)
        .ok_or_else(|| "is over the limit of 3650 days".into())
}

/// In MiB, rounded up. As with Xen's tools, `M` and `MB` mean MiB too.
pub fn parse_memory(text: &str) -> Result<u64, String> {
    let (number, unit) = Decimal::split(text)?;
    let kib: u128 = match unit.to_lowercase().as_str() {
        "" => return Err(format!("has no unit; write \"{}MiB\"", text.trim())),
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 1 << 10,
        "g" | "gb" | "gib" => 1 << 20,
        _ => return Err("needs the unit MiB or GiB".into()),
    };
    let mib = (number.digits * kib).div_ceil(number.scale << 10);
    Ok(mib.try_into().unwrap_or(u64::MAX))
}

/// For example `10`, `0.5` or `1/3`, to the nearest millionth.
pub fn parse_dilation(text: &str) -> Result<Dilation, String> {
    let plain = |text: &str| match Decimal::split(text)? {
        (number, "") => Ok(number.digits as f64 / number.scale as f64),
        _ => Err("must be a plain number, such as 10 or 0.5".to_owned()),
    };
    let (above, below) = text.split_once('/').unwrap_or((text, "1"));
    let millionths = format!("{:.0}", plain(above)? / plain(below)? * 1e6)
        .parse()
        .ok();
    millionths
        .and_then(Dilation::from_millionths)
        .ok_or_else(|| "must be from 0.01 to 10000".into())
}

/// The factor of the `k`, `Mi`, `mega` or the like that `unit` starts with, and the rest of it.
fn split_prefix(unit: &str) -> (u128, &str) {
    let words = [
        ("kilo", "kibi"),
        ("mega", "mebi"),
        ("giga", "gibi"),
        ("tera", "tebi"),
    ];
    for ((decimal, binary), power) in words.into_iter().zip(1..) {
        for (word, base) in [(decimal, 1000_u128), (binary, 1024)] {
            if let Some(rest) = unit.strip_prefix(word) {
                return (base.pow(power), rest);
            }
        }
    }
    let power = unit
        .chars()
        .next()
        .and_then(|first| "kmgt".find(first.to_ascii_lowercase()));
    let Some(power) = power.and_then(|index| u32::try_from(index + 1).ok()) else {
        return (1, unit);
    };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_u128.pow(power), rest),
        None => (1000_u128.pow(power), &unit[1..]),
    }
}

/// For example `10Mbit`, `1 Gbit/s`, `100kbps` or `5MB/s`.
pub fn parse_rate(text: &str) -> Result<BitRate, String> {
    let (number, unit) = Decimal::split(text)?;
    let digits = text.trim().strip_suffix(unit).unwrap_or(text).trim();
    let (prefix, rest) = split_prefix(unit);
    let bits = match (rest, rest.to_lowercase().as_str()) {
        _ if unit.is_empty() => return Err(format!("has no unit; write \"{digits}Mbit\", say")),
        ("B/s" | "Bps", _) | (_, "byte/s" | "bytes/s") => 8,
        ("b/s" | "bps", _) | (_, "bit" | "bits" | "bit/s" | "bits/s") => 1,
        (_, "" | "b" | "bps" | "b/s") => {
            let start = format!("{digits}{}", unit.strip_suffix(rest).unwrap_or_default());
            return Err(format!(
                "could be bits or bytes; write \"{start}bit\" or \"{start}B/s\""
            ));
        }
        _ => return Err("needs a unit such as kbit, Mbit or Gbit".into()),
    };
    let rate = number.digits.saturating_mul(prefix * bits) / number.scale;
    let rate = u64::try_from(rate)
        .ok()
        .filter(|_| rate <= MAX_BITS)
        .and_then(NonZero::new);
    rate.map(BitRate)
        .ok_or_else(|| "must be from 1bit to 1Tbit, or \"unlimited\"".into())
}

pub fn parse_capacity(text: &str) -> Result<Capacity, String> {
    if text.trim().eq_ignore_ascii_case("unlimited") {
        Ok(Capacity::Unlimited)
    } else {
        parse_rate(text).map(Capacity::Rate)
    }
}

/// For example `100`, `100 frames` or `150kB`.
pub fn parse_queue(text: &str) -> Result<QueueLimit, String> {
    let (number, unit) = Decimal::split(text)?;
    let whole = |factor, most: u64| {
        let count = number
            .times(factor)
            .and_then(|count| u64::try_from(count).ok());
        count.filter(|&count| count <= most).ok_or(format!(
            "must be whole, and at most {MAX_QUEUE_FRAMES} frames or 1.5GB"
        ))
    };
    let (prefix, rest) = split_prefix(unit);
    match (unit.to_lowercase().as_str(), rest.to_lowercase().as_str()) {
        ("" | "p" | "frame" | "frames" | "packet" | "packets", _) => {
            whole(1, MAX_QUEUE_FRAMES).map(QueueLimit::Frames)
        }
        (_, "b" | "byte" | "bytes") => {
            whole(prefix, MAX_QUEUE_FRAMES * 1500).map(QueueLimit::Bytes)
        }
        _ => Err("must be a number of frames, or a size such as \"150kB\"".into()),
    }
}

/// For example `0.5%` or `0.005`.
pub fn parse_probability(text: &str) -> Result<f64, String> {
    let (digits, scale) = text
        .trim()
        .strip_suffix('%')
        .map_or((text, 1.0), |digits| (digits, 100.0));
    match vtsim_formats::number(digits).map(|number| number / scale) {
        Ok(probability @ 0.0..=1.0) => Ok(probability),
        Ok(1.0..=100.0) if !text.contains('%') => Err(format!(
            "is over 1; for a percentage write \"{}%\"",
            text.trim()
        )),
        Err(_) if text.contains(',') => Err("has a comma; write decimals with a point".into()),
        _ => Err("must be from 0 to 1, or from \"0%\" to \"100%\"".into()),
    }
}
