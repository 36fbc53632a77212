//! The services that died although no event had hit their node. They fail a strict run.
//!
//! A service may well give up after an error of its disk, a freeze, or a jump of its clock. A restart
//! gives it a fresh start. What happens to the network hits no service.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::{Action, NodeAction, NodeId, Plan, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::Event;
use vtsim_report::findings::Failure;

use super::folder::Folder;
use super::warnings::{describe_end, how_it_ended};

#[derive(Default)]
pub struct Deaths {
    /// Since they last started.
    hit_nodes: BTreeSet<NodeId>,
    failing_disks: BTreeSet<(NodeId, u8)>,
    /// The first on each node.
    first: BTreeMap<NodeId, Failure>,
}

impl Deaths {
    /// The folder must have the output of all earlier events.
    pub fn observe(&mut self, event: &Event, plan: &Plan, folder: &Folder) {
        match *event {
            Event::Acted(ref done) => {
                if let Action::Node(id, action) = done.action {
                    self.note_action(id, action);
                }
            }
            Event::ServiceEnded(id, index, exit) if exit.status != 0 => {
                let node = plan.node(id);
                let cause = format!("service {} {}", index + 1, how_it_ended(exit.status));
                let log = folder.output_file(node, Stream::Service(index));
                self.add(
                    plan,
                    id,
                    exit.at,
                    &cause,
                    &describe_end(node, index, exit, &log),
                );
            }
            Event::Halted(id, at) if !plan.node(id).services.is_empty() => {
                let text = format!("halted at {at}, with its services; see its console.log");
                self.add(plan, id, at, "halted", &text);
            }
            _ => {}
        }
    }

    fn note_action(&mut self, id: NodeId, action: NodeAction) {
        let has_failing_disk = self.failing_disks.iter().any(|(node, _)| *node == id);
        match action {
            NodeAction::Restart | NodeAction::Reboot if !has_failing_disk => {
                self.hit_nodes.remove(&id);
            }
            NodeAction::FailDisk {
                disk,
                is_failing: false,
            } => {
                self.failing_disks.remove(&(id, disk));
            }
            NodeAction::FailDisk { disk, .. } => {
                self.failing_disks.insert((id, disk));
                self.hit_nodes.insert(id);
            }
            _ => {
                self.hit_nodes.insert(id);
            }
        }
    }

    fn add(&mut self, plan: &Plan, id: NodeId, at: VirtualTime, cause: &str, text: &str) {
        if plan.is_strict && !self.hit_nodes.contains(&id) {
            let node = &plan.node(id).name;
            self.first.entry(id).or_insert_with(|| Failure {
                cause: format!("{}: {cause}", plan.group_name(id)),
                node: node.clone(),
                time_ns: at.as_nanos(),
                text: format!("{node}: {text}"),
            });
        }
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.first.values().cloned()
    }
}
