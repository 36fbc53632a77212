//! Faults as the events that start and undo them. Each event comes both as actions and as text, and
//! reading the text gives those actions.

use std::fmt;

use toml::Value;
use vtsim_plan::{
    Action, Barrier, Dilation, LinkChange, LinkSettings, Loss, NetworkAction, NodeAction, NodeId,
    Offset, Scenario, Span, TimedAction, Vertex, VirtualTime,
};

use crate::fault::{Effect, Fault, Grid};
use crate::links::settings_of;

/// It prints as a scenario's `[[event]]` section.
pub struct Event {
    pub at: VirtualTime,
    pub actions: Vec<Action>,
    /// The section's lines after `at`.
    keys: String,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[[event]]\nat = \"{}\"\n{}", self.at, self.keys)
    }
}

/// Puts the events of these faults among the scenario's own.
pub fn add_faults(scenario: &mut Scenario, faults: &[Fault]) {
    for Event { at, actions, .. } in events(scenario, faults) {
        let timed = actions.into_iter().map(|action| TimedAction { at, action });
        scenario.events.extend(timed);
    }
    scenario.events.sort_by_key(|event| event.at);
}

/// In time order. The faults must be from the scenario's `[chaos]`.
pub fn events(scenario: &Scenario, faults: &[Fault]) -> Vec<Event> {
    let Some(chaos) = &scenario.chaos else {
        return Vec::new();
    };
    let mut writer = Writer {
        scenario,
        grid: Grid::of(chaos),
        events: Vec::new(),
    };
    for fault in faults {
        writer.add_fault(fault);
    }
    writer.events.sort_by_key(|event| event.at);
    writer.events
}

/// One change to a node or to one way of a link, with its key and value in a scenario.
type Keyed<T> = (T, String);

struct Writer<'a> {
    scenario: &'a Scenario,
    grid: Grid,
    events: Vec<Event>,
}

impl Writer<'_> {
    fn add_fault(&mut self, fault: &Fault) {
        let (scenario, start, end) = (self.scenario, fault.start, fault.end);
        let restart = || action(NodeAction::Restart, "restart");
        match fault.effect {
            Effect::Partition(ref barrier) => {
                let sides = self.sides(barrier);
                let add = NetworkAction::AddBarrier(barrier.clone());
                let remove = NetworkAction::RemoveBarrier(barrier.clone());
                self.add_network(start, add, format!("partition = {sides}"));
                self.add_network(end, remove, format!("heal = {sides}"));
            }
            Effect::Cut { ends, is_silent } => {
                self.add_link(start, ends, |_| up(false, is_silent));
                self.add_link(end, ends, |_| up(true, false));
            }
            Effect::Loss(ends, probability) => {
                self.add_link(start, ends, |_| loss(Loss::Independent(probability)));
                self.add_link(end, ends, |usual| loss(usual.loss));
            }
            Effect::Delay(ends, more) => {
                self.add_link(start, ends, |usual| latency(usual.latency + more));
                self.add_link(end, ends, |usual| latency(usual.latency));
            }
            Effect::Crash(node) => {
                // A restart cuts the power by itself.
                if start < end {
                    self.add_node(start, node, [action(NodeAction::Crash, "crash")]);
                }
                self.add_node(end, node, [restart()]);
            }
            Effect::Freeze(node) => {
                self.add_node(start, node, [action(NodeAction::Freeze, "freeze")]);
                self.add_node(end, node, [action(NodeAction::Thaw, "thaw")]);
            }
            Effect::Clock(node, offset) => {
                self.add_node(start, node, [step(offset)]);
                self.add_node(end, node, [step(Offset(-offset.0))]);
            }
            Effect::Disk {
                node,
                disk,
                recovers_early,
            } => {
                let path = Value::from(&*scenario.node(node).disks[usize::from(disk)].path);
                let failing = |is_failing: bool| {
                    let key = format!("disk = {{ path = {path}, failing = {is_failing} }}");
                    (NodeAction::FailDisk { disk, is_failing }, key)
                };
                self.add_node(start, node, [failing(true)]);
                if recovers_early {
                    self.add_node(self.grid.middle(fault), node, [failing(false)]);
                    self.add_node(end, node, [restart()]);
                } else {
                    self.add_node(end, node, [failing(false), restart()]);
                }
            }
            Effect::Slow(node, slow) => {
                self.add_node(start, node, [dilation(slow)]);
                self.add_node(end, node, [dilation(scenario.node(node).dilation)]);
            }
        }
    }

    fn names(&self, vertices: impl IntoIterator<Item = Vertex>) -> Value {
        let name = |vertex| self.scenario.network.name(vertex);
        Vec::from_iter(vertices.into_iter().map(name)).into()
    }

    fn sides(&self, barrier: &Barrier) -> String {
        let names = |side: &Vec<NodeId>| self.names(side.iter().map(|&id| id.into()));
        let [first, second] = barrier.sides().each_ref().map(names);
        match barrier.is_one_way() {
            true => format!("{{ from = {first}, to = {second} }}"),
            false => format!("{{ between = [{first}, {second}] }}"),
        }
    }

    fn add_network(&mut self, at: VirtualTime, action: NetworkAction, keys: String) {
        let actions = vec![Action::Network(action)];
        self.events.push(Event { at, actions, keys });
    }

    /// `change` gets the settings that one way had at time 0.
    fn add_link(
        &mut self,
        at: VirtualTime,
        ends: [Vertex; 2],
        change: impl Fn(&LinkSettings) -> Keyed<LinkChange>,
    ) {
        let [(forward, forward_keys), (reverse, reverse_keys)] =
            settings_of(&self.scenario.network, ends).map(change);
        let keys = match forward_keys == reverse_keys {
            true => forward_keys,
            false => format!("forward = {{ {forward_keys} }}\nreverse = {{ {reverse_keys} }}"),
        };
        let action = NetworkAction::Link(ends, [forward, reverse].into());
        self.add_network(at, action, format!("link = {}\n{keys}", self.names(ends)));
    }

    fn add_node<const N: usize>(
        &mut self,
        at: VirtualTime,
        node: NodeId,
        changes: [Keyed<NodeAction>; N],
    ) {
        let mut event = Event {
            at,
            actions: Vec::new(),
            keys: format!("node = {}", Value::from(&*self.scenario.node(node).name)),
        };
        for (action, key) in changes {
            event.actions.push(Action::Node(node, action));
            event.keys += &format!("\n{key}");
        }
        self.events.push(event);
    }
}

fn action(action: NodeAction, word: &str) -> Keyed<NodeAction> {
    (action, format!("action = \"{word}\""))
}

fn step(offset: Offset) -> Keyed<NodeAction> {
    let key = format!("clock = {{ step = \"{offset}\" }}");
    (NodeAction::StepClock(offset), key)
}

fn dilation(dilation: Dilation) -> Keyed<NodeAction> {
    let key = format!("dilation = {}", dilation.as_millionths() as f64 / 1e6);
    (NodeAction::Dilate(dilation), key)
}

fn up(is_up: bool, is_silent: bool) -> Keyed<LinkChange> {
    let change = LinkChange {
        up: Some(is_up),
        silent: is_silent.then_some(true),
        ..LinkChange::default()
    };
    let silent = if is_silent { "\nsilent = true" } else { "" };
    (change, format!("up = {is_up}{silent}"))
}

fn latency(latency: Span) -> Keyed<LinkChange> {
    let change = LinkChange {
        latency: Some(latency),
        ..LinkChange::default()
    };
    (change, format!("latency = \"{latency}\""))
}

fn loss(loss: Loss) -> Keyed<LinkChange> {
    let change = LinkChange {
        loss: Some(loss),
        ..LinkChange::default()
    };
    let value = match loss {
        Loss::Independent(probability) => probability.to_string(),
        Loss::GilbertElliott {
            to_bad,
            to_good,
            when_good,
            when_bad,
        } => format!("{{ p = {to_bad}, r = {to_good}, good = {when_good}, bad = {when_bad} }}"),
    };
    (change, format!("loss = {value}"))
}
