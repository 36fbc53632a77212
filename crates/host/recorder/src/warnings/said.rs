//! What the nodes' scripts have said with `vt-warn`.

use std::collections::BTreeMap;

use serde_json::Value;
use vtsim_plan::{NodeId, Scenario, WARN};
use vtsim_report::chart::shortened;
use vtsim_results::{Warning, WarningKind};

const MAX_PER_NODE: usize = 20;
const MAX_CHARS: usize = 500;

/// Each text once, in the order in which the node first said it.
#[derive(Clone, Default)]
pub struct Said(BTreeMap<NodeId, Vec<String>>);

impl Said {
    /// Returns whether this line of the file of assertions is a warning.
    pub fn add(&mut self, node: NodeId, line: &str) -> bool {
        let text = line.starts_with(&format!("{{\"{WARN}\":")).then(|| {
            let object: Value = serde_json::from_str(line).ok()?;
            Some(shortened(object[WARN].as_str()?, MAX_CHARS).replace(char::is_control, " "))
        });
        let Some(text) = text.flatten() else {
            return false;
        };
        let texts = self.0.entry(node).or_default();
        if texts.len() < MAX_PER_NODE && !texts.contains(&text) {
            texts.push(text);
        }
        true
    }

    pub fn lines(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.0.iter().flat_map(move |(&id, texts)| {
            texts.iter().map(move |text| {
                let group = scenario.group_name(id);
                WarningKind::Said { group }.about(&scenario.node(id).name, text)
            })
        })
    }
}
