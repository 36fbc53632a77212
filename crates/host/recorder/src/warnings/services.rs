//! The services that ended before the run did, or would not end.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use vtsim_plan::{Node, NodeId, Scenario};
use vtsim_protocol::agent::{STOP_GRACE, Stream};
use vtsim_protocol::daemon::Exit;
use vtsim_results::{Warning, WarningKind, how_it_ended};
use vtsim_rig::logs::end_of;

use super::wording::quoted;
use crate::folder::Folder;

/// All are keyed by the node and the service's place in that node's list.
#[derive(Clone, Default)]
pub struct ServiceEnds {
    /// Since the node last started.
    ends: BTreeMap<(NodeId, u16), Exit>,
    /// Each one's first failure, which a restart does not undo.
    failures: BTreeMap<(NodeId, u16), Warning>,
    /// Those that did not stop when they were told to.
    killed: BTreeSet<(NodeId, u16)>,
}

/// Of the service in this place of the node's list, whose output is in `log`.
pub fn describe_end(node: &Node, index: u16, exit: Exit, log: &Path) -> String {
    let last_line = match end_of(log).lines().rfind(|line| !line.trim().is_empty()) {
        Some(line) => format!("its last line was {}", quoted(line)),
        None => "it printed nothing".into(),
    };
    format!(
        "service {}, {}, {} at {}; {last_line}",
        index + 1,
        quoted(&node.services[usize::from(index)]),
        how_it_ended(exit.status),
        exit.at
    )
}

impl ServiceEnds {
    pub fn add(
        &mut self,
        id: NodeId,
        index: u16,
        exit: Exit,
        scenario: &Scenario,
        folder: &Folder,
    ) {
        self.ends.insert((id, index), exit);
        if exit.status == 0 {
            return;
        }
        self.failures.entry((id, index)).or_insert_with(|| {
            let node = scenario.node(id);
            let log = folder.output_file(node, Stream::Service(index));
            let kind = WarningKind::ServiceEnded {
                group: scenario.group_name(id),
                service: index + 1,
                status: exit.status,
            };
            kind.about(&node.name, &describe_end(node, index, exit, &log))
        });
    }

    pub fn add_kill(&mut self, id: NodeId, index: u16) {
        self.killed.insert((id, index));
    }

    pub fn kills(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        self.killed.iter().map(|&(id, index)| {
            let node = scenario.node(id);
            let text = format!(
                "service {}, {}, was killed because it had not stopped {STOP_GRACE} after SIGTERM; its files may be cut short",
                index + 1,
                quoted(&node.services[usize::from(index)])
            );
            WarningKind::ServiceKilled { group: scenario.group_name(id), service: index + 1 }.about(&node.name, &text)
        })
    }

    pub fn start_again(&mut self, id: NodeId) {
        let own = (id, 0)..=(id, u16::MAX);
        self.ends.extract_if(own, |_, _| true).for_each(drop);
    }

    pub fn exit(&self, id: NodeId, index: u16) -> Option<Exit> {
        self.ends.get(&(id, index)).copied()
    }

    pub fn lines(&self) -> impl Iterator<Item = Warning> {
        self.failures.values().cloned()
    }
}
