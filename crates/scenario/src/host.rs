//! The daemon's configuration on a real machine. It has two sections of a scenario.

use std::path::Path;

use vtsim_plan::{LinkSettings, Policy, Span};

use crate::document::{self, Table, Value};
use crate::error::{Mistake, ScenarioError};
use crate::{scheduler, settings};

/// For the domains that `vtctl join` puts into virtual time.
#[derive(Clone, Debug)]
pub struct HostConfig {
    pub policy: Policy,
    pub tick: Option<Span>,
    pub link: LinkSettings,
}

pub fn load_host_config(path: &Path) -> Result<HostConfig, ScenarioError> {
    let text =
        vtsim_formats::read_text(path).map_err(|cause| ScenarioError::in_file(path, cause))?;
    parse(&text, path.parent().unwrap_or(Path::new("")))
        .map_err(|mistake| mistake.locate(path, &text))
}

fn parse(text: &str, folder: &Path) -> Result<HostConfig, Mistake> {
    let document = document::parse(text)?;
    let top = Table::top("configuration", &document);
    top.allow(&["network", "scheduler"])?;
    let (policy, tick) = scheduler::read(&top)?;
    let mut link = LinkSettings::default();
    if let Some(section) = top.read("network", Value::table)? {
        link = settings::apply(&link, &settings::read(&section, &[], folder)?, &section)?;
    }
    Ok(HostConfig { policy, tick, link })
}
