//! How a run differs from the one in which a search found its scenario's failure.

use vtsim_plan::Scenario;
use vtsim_results::{Warning, WarningKind};
use vtsim_rig::Builder;
use vtsim_software::fingerprint;

use crate::build_display::BuildDisplay;
use crate::options::Options;

/// The warning for a run that has passed, if a search wrote its scenario and anything differs.
pub fn warning(scenario: &Scenario, options: &Options) -> Option<Warning> {
    let then = scenario.found_with.as_ref()?;
    let now = fingerprint(
        &Builder::new(options.interrupted.clone(), &BuildDisplay),
        scenario,
    )
    .ok()?;
    // A scenario's keys lose their letter case.
    let has_changed = |name: &String, hash: &String| {
        let mut earlier = then.software.iter();
        !earlier.any(|(other, old)| other.eq_ignore_ascii_case(name) && old == hash)
    };
    let rebuilt = now
        .software
        .iter()
        .filter(|(name, hash)| has_changed(name, hash));
    let rebuilt = Vec::from_iter(rebuilt.map(|(name, _)| &**name));
    let differences = [
        (!rebuilt.is_empty()).then(|| format!("other programs or files on {}", rebuilt.join(", "))),
        (now.rig != then.rig).then(|| format!("another rig, {}", then.rig)),
    ];
    let differences = Vec::from_iter(differences.into_iter().flatten());
    (!differences.is_empty()).then(|| {
        WarningKind::FoundWithOther.with(&format!(
            "this scenario's failure was found with {}; its timing differs now, so the bug may still be there: search again",
            differences.join(" and ")
        ))
    })
}
