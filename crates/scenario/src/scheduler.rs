//! The `[scheduler]` section.

use vtsim_plan::{Network, Policy, Span, TICKS};

use crate::document::{Table, Value};
use crate::error::Mistake;

const POLICIES: [(&str, Policy); 3] = [
    ("exact", Policy::Exact),
    ("sfs", Policy::Sfs),
    ("sts", Policy::Sts),
];

pub fn read(top: &Table, network: &Network) -> Result<(Policy, Span), Mistake> {
    let (mut policy, mut tick) = (Policy::Exact, None);
    if let Some(section) = top.read("scheduler", Value::table)? {
        section.allow(&["policy", "tick"], &[])?;
        policy = section
            .read("policy", |value| value.one_of(&POLICIES))?
            .unwrap_or(policy);
        tick = section.read("tick", read_tick)?;
    }
    // Long turns are cheaper, so a short tick is only for where it bounds the error.
    let bounds_error = policy != Policy::Exact || network.has_instant_link();
    let default = Span::from_micros(if bounds_error { 100 } else { 1000 });
    Ok((policy, tick.unwrap_or(default)))
}

fn read_tick(value: Value) -> Result<Span, Mistake> {
    let [least, most] = [*TICKS.start(), *TICKS.end()].map(Span::from_nanos);
    let tick = Some(value.duration()?).filter(|tick| TICKS.contains(&tick.as_nanos()));
    tick.ok_or_else(|| value.wrong(format!("must be from {least} to {most}")))
}
