//! `events.csv`: each change to a run.

use serde::{Deserialize, Serialize};
use vtsim_plan::{
    Action, Barrier, LinkChange, Loss, NetworkAction, NodeAction, NodeId, Scenario, VirtualTime,
};

use crate::files::word;
use crate::tables::as_text;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Event {
    pub time_ns: u64,
    /// Empty for a change to the network.
    pub node: String,
    /// What happened, in words.
    #[serde(rename = "event")]
    pub text: String,
    pub action: ActionKind,
    /// The disk, the link or the sides that it is about, if any. It only tells one from another.
    pub target: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ActionKind {
    Crash,
    Restart,
    Reboot,
    Freeze,
    Thaw,
    Dilation,
    ClockStep,
    ClockDrift,
    DiskFailing,
    DiskWorking,
    /// These two have a target if they are about one pair of sides. A heal with none heals all.
    Partition,
    Heal,
    LinkDown,
    LinkUp,
    /// These two change that one of the two keys.
    LinkLoss,
    LinkLatency,
    #[default]
    LinkRetuned,
}

impl Event {
    pub fn of(scenario: &Scenario, at: VirtualTime, action: &Action) -> Self {
        let (node, (action, target, text)) = match action {
            Action::Node(id, action) => (
                scenario.node(*id).name.clone(),
                of_node(scenario, *id, *action),
            ),
            Action::Network(action) => (String::new(), of_network(scenario, action)),
        };
        Self {
            time_ns: at.as_nanos(),
            node,
            text,
            action,
            target: as_text(&target),
        }
    }

    pub fn of_own_restart(scenario: &Scenario, at: VirtualTime, id: NodeId) -> Self {
        Self {
            text: "restarted itself".into(),
            ..Self::of(scenario, at, &Action::Node(id, NodeAction::Restart))
        }
    }

    /// The words, with the node's name before them.
    pub fn line(&self) -> String {
        format!("{} {}", self.node, self.text).trim().into()
    }
}

/// An action's kind, its target and its words.
type Described = (ActionKind, String, String);

fn of_node(scenario: &Scenario, id: NodeId, action: NodeAction) -> Described {
    let (kind, text) = match action {
        NodeAction::Crash => (ActionKind::Crash, word(action)),
        NodeAction::Restart => (ActionKind::Restart, word(action)),
        NodeAction::Reboot => (ActionKind::Reboot, word(action)),
        NodeAction::Freeze => (ActionKind::Freeze, word(action)),
        NodeAction::Thaw => (ActionKind::Thaw, word(action)),
        NodeAction::Dilate(factor) => (
            ActionKind::Dilation,
            format!("dilation {}", factor.as_millionths() as f64 / 1e6),
        ),
        NodeAction::StepClock(step) => (ActionKind::ClockStep, format!("clock step {step}")),
        NodeAction::SetDrift(drift) => (ActionKind::ClockDrift, format!("clock drift {drift}")),
        NodeAction::FailDisk { disk, is_failing } => {
            let path = &scenario.node(id).disks[usize::from(disk)].path;
            return match is_failing {
                true => (
                    ActionKind::DiskFailing,
                    path.clone(),
                    format!("disk {path} failing"),
                ),
                false => (
                    ActionKind::DiskWorking,
                    path.clone(),
                    format!("disk {path} working"),
                ),
            };
        }
    };
    (kind, String::new(), text)
}

fn of_network(scenario: &Scenario, action: &NetworkAction) -> Described {
    let network = &scenario.network;
    let names = |nodes: &Vec<NodeId>| {
        Vec::from_iter(nodes.iter().map(|&id| network.name(id.into()))).join(" ")
    };
    let of_barrier = |kind, barrier: &Barrier| {
        let [first, second] = barrier.sides().each_ref().map(names);
        let sides = match barrier.is_one_way() {
            true => format!("from {first} to {second}"),
            false => format!("between {first} | {second}"),
        };
        (kind, sides.clone(), format!("{} {sides}", word(kind)))
    };
    match action {
        NetworkAction::Partition(groups) if groups.is_empty() => {
            (ActionKind::Heal, String::new(), "heal".into())
        }
        NetworkAction::Partition(groups) => {
            let groups = Vec::from_iter(groups.iter().map(names)).join(" | ");
            (
                ActionKind::Partition,
                String::new(),
                format!("partition {groups}"),
            )
        }
        NetworkAction::AddBarrier(barrier) => of_barrier(ActionKind::Partition, barrier),
        NetworkAction::RemoveBarrier(barrier) => of_barrier(ActionKind::Heal, barrier),
        NetworkAction::Link(ends, changes) => {
            let link = ends.map(|end| network.name(end)).join(" – ");
            let (kind, what) = of_link(&changes[0].then(&changes[1]));
            (kind, link.clone(), format!("link {link} {what}"))
        }
    }
}

fn of_link(change: &LinkChange) -> (ActionKind, String) {
    let (retuned, value) = match (change.loss, change.latency) {
        (Some(Loss::Independent(share)), None) => (
            ActionKind::LinkLoss,
            format!(": loss {}%", (share * 1e8).round() / 1e6),
        ),
        (Some(_), None) => (ActionKind::LinkLoss, ": loss in bursts".into()),
        (None, Some(latency)) => (ActionKind::LinkLatency, format!(": latency {latency}")),
        _ => (ActionKind::LinkRetuned, String::new()),
    };
    let (kind, what) = match (change.up, change.silent) {
        (Some(true), _) => (ActionKind::LinkUp, "up"),
        (Some(false), Some(true)) => (ActionKind::LinkDown, "down, silently"),
        (Some(false), _) => (ActionKind::LinkDown, "down"),
        (None, _) => (retuned, "retuned"),
    };
    (kind, format!("{what}{value}"))
}
