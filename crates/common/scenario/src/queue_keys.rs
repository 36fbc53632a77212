//! Refuses a key that only some values of `aqm` use, where no link would use it.
//!
//! An `aqm` that an event gives is taken to reach any link.

use std::collections::BTreeSet;

use vtsim_plan::{Aqm, Network};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::settings::{DIRECTIONS, read_aqm};

const CODEL: &[Aqm] = &[Aqm::CoDel, Aqm::FqCoDel];
/// Each key, with the values that use it and their names.
const USERS: [(&str, &[Aqm], &str); 4] = [
    (
        "ecn",
        &[Aqm::CoDel, Aqm::FqCoDel, Aqm::Red, Aqm::Step],
        "codel, fq_codel, red or step",
    ),
    ("threshold", &[Aqm::Red, Aqm::Step], "red or step"),
    ("target", CODEL, "codel or fq_codel"),
    ("interval", CODEL, "codel or fq_codel"),
];

/// `default` is the `aqm` of `[network]`.
pub fn check(top: &Table, network: &Network, default: Aqm) -> Result<(), Mistake> {
    let (mut changes, mut from_events) = (Vec::new(), BTreeSet::new());
    for event in top.sections("event")? {
        if event.get("link").is_some() {
            changes.push(event);
            changes.extend(directions(&event)?.into_iter().flatten());
        }
    }
    for change in &changes {
        from_events.extend(read_aqm(change)?);
    }
    let check_against = |table: &Table, at_start: &[Aqm]| {
        check_table(table, |aqm| {
            at_start.contains(aqm) || from_events.contains(aqm)
        })
    };

    for link in top.sections("link")? {
        let mut aqms = [read_aqm(&link)?.unwrap_or(default); 2];
        for (aqm, direction) in aqms.iter_mut().zip(directions(&link)?) {
            if let Some(direction) = direction {
                *aqm = read_aqm(&direction)?.unwrap_or(*aqm);
                check_against(&direction, &[*aqm])?;
            }
        }
        check_against(&link, &aqms)?;
    }
    if let Some(wireless) = top.read("wireless", Value::table)? {
        check_against(&wireless, &[read_aqm(&wireless)?.unwrap_or(default)])?;
    }
    let on_any_link: BTreeSet<Aqm> = network.settings().map(|link| link.aqm).collect();
    let on_any_link = Vec::from_iter(on_any_link);
    for table in top.read("network", Value::table)?.iter().chain(&changes) {
        check_against(table, &on_any_link)?;
    }
    Ok(())
}

/// The section's `forward` and `reverse`.
fn directions<'a>(section: &Table<'a>) -> Result<[Option<Table<'a>>; 2], Mistake> {
    let [forward, reverse] = DIRECTIONS.map(|direction| section.read(direction, Value::table));
    Ok([forward?, reverse?])
}

fn check_table(table: &Table, is_in_use: impl Fn(&Aqm) -> bool) -> Result<(), Mistake> {
    for (key, aqms, names) in USERS {
        // `ecn = false` asks for nothing.
        if let Some(value) = table.get(key).filter(|value| value.flag().unwrap_or(true))
            && !aqms.iter().any(&is_in_use)
        {
            return Err(value.wrong(format!("needs an aqm of {names}")));
        }
    }
    Ok(())
}
