//! The `[scheduler]` section.

use vtsim_plan::{Policy, Span, TICKS};

use crate::document::{Table, Value};
use crate::error::Mistake;

const POLICIES: [(&str, Policy); 4] = [
    ("exact", Policy::Exact),
    ("sfs", Policy::Sfs),
    ("sts", Policy::Sts),
    ("psx", Policy::Psx),
];

pub fn read(top: &Table) -> Result<(Policy, Option<Span>), Mistake> {
    let (mut policy, mut tick) = (Policy::Exact, None);
    if let Some(section) = top.read("scheduler", Value::table)? {
        section.allow(&["policy", "tick"])?;
        policy = section
            .read("policy", |value| value.one_of(&POLICIES))?
            .unwrap_or(policy);
        tick = section.read("tick", read_tick)?;
    }
    Ok((policy, tick))
}

fn read_tick(value: Value) -> Result<Span, Mistake> {
    let [least, most] = [*TICKS.start(), *TICKS.end()].map(Span::from_nanos);
    let tick = Some(value.duration()?).filter(|tick| TICKS.contains(&tick.as_nanos()));
    tick.ok_or_else(|| value.wrong(format!("must be from {least} to {most}")))
}
