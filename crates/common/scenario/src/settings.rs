//! The keys that describe a link, wherever they stand.

use std::ops::RangeInclusive;

use vtsim_formats::read_trace;
use vtsim_plan::{Aqm, Capacity, LinkChange, LinkSettings, Loss, QueueLimit};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::positive_duration;
use crate::units::{parse_capacity, parse_probability, parse_queue};

const KEYS: [&str; 14] = [
    "latency",
    "bandwidth",
    "loss",
    "jitter",
    "reorder",
    "duplicate",
    "queue",
    "aqm",
    "trace",
    "ecn",
    "threshold",
    "target",
    "interval",
    "corrupt",
];
const AQMS: [(&str, Aqm); 6] = [
    ("droptail", Aqm::DropTail),
    ("codel", Aqm::CoDel),
    ("fq_codel", Aqm::FqCoDel),
    ("fq-codel", Aqm::FqCoDel),
    ("red", Aqm::Red),
    ("step", Aqm::Step),
];
/// From IPv4's least to what every data path carries.
const MTUS: RangeInclusive<u32> = 68..=65_000;
pub const DIRECTIONS: [&str; 2] = ["forward", "reverse"];

/// Reads a section that takes the link keys and its `own`.
pub fn read(section: &Table, own: &[&str], folder: &Folder) -> Result<LinkChange, Mistake> {
    section.allow(&[own, &KEYS].concat())?;
    if let (Some(_), Some(trace)) = (section.get("bandwidth"), section.get("trace")) {
        return Err(trace.wrong("sets the rate, so it cannot go with a bandwidth"));
    }
    let rate = section.read("bandwidth", |value| value.quantity(parse_capacity))?;
    let trace = section.read("trace", |value| folder.read(value, read_trace))?;
    Ok(LinkChange {
        up: section.read("up", Value::flag)?,
        latency: section.read("latency", Value::duration)?,
        jitter: section.read("jitter", Value::duration)?,
        reorder: section.read("reorder", Value::flag)?,
        capacity: rate.or(trace.map(|millis| Capacity::Trace(millis.into()))),
        queue: section.read("queue", |value| value.quantity(parse_queue))?,
        aqm: read_aqm(section)?,
        is_queue_chosen: section.get("queue").or(section.get("aqm")).map(|_| true),
        ecn: section.read("ecn", Value::flag)?.map(Some),
        threshold: section.read("threshold", threshold)?.map(Some),
        target: section.read("target", positive_duration)?,
        interval: section.read("interval", positive_duration)?,
        corrupt: section.read("corrupt", probability)?,
        mtu: section.read("mtu", |value| value.integer(MTUS))?.map(Some),
        silent: section.read("silent", Value::flag)?,
        loss: section.read("loss", loss)?,
        duplicate: section.read("duplicate", probability)?,
    })
}

/// The same with `up`, for each direction.
pub fn read_directions(
    section: &Table,
    own: &[&str],
    folder: &Folder,
) -> Result<[LinkChange; 2], Mistake> {
    let both = read(section, &[own, &["up"], &DIRECTIONS].concat(), folder)?;
    let [forward, reverse] = DIRECTIONS.map(|direction| {
        let only = section.read(direction, |value| read(&value.table()?, &["up"], folder))?;
        Ok(both.then(&only.unwrap_or_default()))
    });
    Ok([forward?, reverse?])
}

/// As [`read_directions`], for an event or a live change.
pub fn read_change(
    section: &Table,
    own: &[&str],
    folder: &Folder,
) -> Result<[LinkChange; 2], Mistake> {
    if let Some(mtu) = section.get("mtu") {
        return Err(
            mtu.wrong("cannot change during a run; a node can change its own with `ip link`")
        );
    }
    let changes = read_directions(section, &[own, &["silent"]].concat(), folder)?;
    match section.get("silent") {
        Some(silent) if changes.iter().all(|change| change.up.is_none()) => {
            Err(silent.wrong("needs a cut to apply to; add up = false"))
        }
        _ => Ok(changes),
    }
}

pub fn read_aqm(section: &Table) -> Result<Option<Aqm>, Mistake> {
    section.read("aqm", |value| value.one_of(&AQMS))
}

pub fn apply(
    base: &LinkSettings,
    change: &LinkChange,
    section: &Table,
) -> Result<LinkSettings, Mistake> {
    let settings = base.with(change);
    if settings.jitter <= settings.latency {
        return Ok(settings);
    }
    let cause = format!(
        "a jitter of {} is more than the latency, {}",
        settings.jitter, settings.latency
    );
    Err(match section.get("jitter").or(section.get("latency")) {
        Some(value) => value.mistake(cause),
        None => section.mistake(cause),
    })
}

fn threshold(value: Value) -> Result<QueueLimit, Mistake> {
    match value.quantity(parse_queue)? {
        QueueLimit::Frames(0) | QueueLimit::Bytes(0) => Err(value.wrong("must be more than 0")),
        threshold => Ok(threshold),
    }
}

fn probability(value: Value) -> Result<f64, Mistake> {
    value.quantity(parse_probability)
}

fn loss(value: Value) -> Result<Loss, Mistake> {
    let Ok(chain) = value.table() else {
        return probability(value).map(Loss::Independent);
    };
    chain.allow(&["p", "r", "good", "bad"])?;
    Ok(Loss::GilbertElliott {
        to_bad: probability(chain.require("p")?)?,
        to_good: probability(chain.require("r")?)?,
        when_good: chain.read("good", probability)?.unwrap_or(0.0),
        when_bad: chain.read("bad", probability)?.unwrap_or(1.0),
    })
}
