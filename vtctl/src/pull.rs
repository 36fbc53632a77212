//! `pull`: fetches a scenario's images from their registries.

use std::collections::BTreeSet;
use std::path::Path;

use vtsim_plan::{ContainerSource, Scenario};
use vtsim_runner::BuildDisplay;
use vtsim_software::container;

use crate::exit::{Exit, say};
use crate::signals::catch_interrupts_during;

fn references(scenario: &Scenario) -> BTreeSet<&str> {
    let sources = scenario
        .images
        .iter()
        .filter_map(|it| it.container.as_ref());
    sources
        .filter_map(|source| match source {
            ContainerSource::Registry(reference) => Some(reference.as_str()),
            ContainerSource::Path(_) => None,
        })
        .collect()
}

fn fetch(reference: &str) -> Result<(), Exit> {
    let pull = |interrupted| container::pull(reference, interrupted, &BuildDisplay);
    Ok(catch_interrupts_during(pull)??)
}

/// A tag is not looked up again, so a run repeats after the tag has moved.
pub fn fetch_missing(scenario: &Scenario) -> Result<(), Exit> {
    let mut references = references(scenario).into_iter();
    references.try_for_each(|it| match container::is_pulled(it) {
        true => Ok(()),
        false => fetch(it),
    })
}

pub fn pull(file: &Path) -> Result<(), Exit> {
    let scenario = vtsim_scenario::load(file)?;
    let references = references(&scenario);
    if references.is_empty() {
        say(format!("{} has no docker:// image", file.display()));
    }
    for reference in references {
        fetch(reference)?;
        let source = ContainerSource::Registry(reference.into());
        let digest = container::read(&source, &mut Vec::new())?.digest;
        say(format!("docker://{reference} is {digest}"));
    }
    Ok(())
}
