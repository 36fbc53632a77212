//! A run's folder, as the report has read it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use vtsim_results::description::{Description, Node};
use vtsim_results::files::{self, Unreadable, read_json, read_main};
use vtsim_results::{End, Event, NodeSummary, Summary, tables};

pub struct Run {
    pub path: PathBuf,
    pub summary: Summary,
    pub scenario: Description,
    pub events: Vec<Event>,
}

impl Run {
    pub fn read(path: &Path) -> Result<Self, Unreadable> {
        Ok(Self {
            path: path.into(),
            summary: read_main(path, files::SUMMARY)?,
            scenario: read_json(&path.join(files::SCENARIO))?,
            events: tables::read(&path.join(files::EVENTS))?.collect::<Result<_, _>>()?,
        })
    }

    pub fn for_each_row<T: DeserializeOwned>(
        &self,
        name: &str,
        mut take: impl FnMut(T),
    ) -> Result<(), Unreadable> {
        tables::read(&self.path.join(name))?.try_for_each(|row| row.map(&mut take))
    }

    pub fn result(&self, node: &Node) -> NodeSummary {
        self.summary
            .nodes
            .get(&node.name)
            .cloned()
            .unwrap_or_default()
    }

    /// Whether the node or any of its services has failed.
    pub fn has_any_failure(&self, node: &Node) -> bool {
        self.has_failed(node) || self.result(node).services.iter().any(End::has_failed)
    }

    /// Up to `most` nodes, in order. If there are more, those with a failure or a `preferred` name
    /// are chosen first, and the rest are spread evenly.
    pub fn some_nodes(&self, most: usize, preferred: &BTreeSet<&str>) -> Vec<&Node> {
        let nodes = &self.scenario.nodes;
        let stride = nodes.len().div_ceil(most);
        let mut chosen = Vec::from_iter(nodes.iter().enumerate());
        chosen.sort_by_cached_key(|(place, node)| {
            let is_preferred = preferred.contains(&*node.name);
            (!self.has_any_failure(node), !is_preferred, place % stride)
        });
        chosen.truncate(most);
        chosen.sort_by_key(|(place, _)| *place);
        chosen.into_iter().map(|(_, node)| node).collect()
    }

    pub fn has_failed(&self, node: &Node) -> bool {
        let result = self.result(node);
        let setup_failed = result.setup.is_some_and(|setup| setup.exit != Some(0));
        setup_failed || node.run.is_some() && result.run.exit != Some(node.expect)
    }
}

pub fn seconds(nanos: u64) -> f64 {
    nanos as f64 / 1e9
}

/// In the largest unit that it fills.
pub fn duration(nanos: u64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (size, unit) = units
        .into_iter()
        .find(|(size, _)| nanos as f64 >= *size)
        .unwrap_or((1.0, "ns"));
    format!("{} {unit}", (nanos as f64 / size * 1e3).round() / 1e3)
}
