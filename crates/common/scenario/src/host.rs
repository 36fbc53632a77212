//! The daemon's configuration on a real machine. It has two sections of a scenario.

use std::path::Path;

use vtsim_plan::{LinkSettings, Policy, Span};

use crate::document::{Table, Value};
use crate::error::{Mistake, ScenarioError};
use crate::folder::Folder;
use crate::{scheduler, settings, syntax};

/// For the domains that `vtctl join` puts into virtual time.
#[derive(Clone, Debug)]
pub struct HostConfig {
    pub policy: Policy,
    pub tick: Option<Span>,
    pub link: LinkSettings,
}

impl HostConfig {
    /// Keeps what is not given.
    pub fn set(&mut self, policy: Option<Policy>, tick: Option<Span>) {
        (self.policy, self.tick) = (policy.unwrap_or(self.policy), tick.or(self.tick));
    }
}

pub fn load_host_config(path: &Path) -> Result<HostConfig, ScenarioError> {
    let text =
        crate::folder::read_file(path).map_err(|cause| ScenarioError::in_file(path, cause))?;
    syntax::read(&text, "configuration", |top| {
        interpret(top, &Folder::of(path))
    })
    .map_err(|mistake| mistake.locate(path, &text))
}

fn interpret(top: &Table, folder: &Folder) -> Result<HostConfig, Mistake> {
    top.allow(&["network", "scheduler"])?;
    let (policy, tick) = scheduler::read(top)?;
    let mut link = LinkSettings::default();
    if let Some(section) = top.read("network", Value::table)? {
        link = settings::apply(&link, &settings::read(&section, &[], folder)?, &section)?;
    }
    Ok(HostConfig { policy, tick, link })
}
