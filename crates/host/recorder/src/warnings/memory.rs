//! The nodes that had too little memory.

use std::collections::BTreeMap;

use vtsim_plan::{MAX_MEMORY_MIB, NodeId, Plan};
use vtsim_protocol::agent::Shortage;
use vtsim_results::{Warning, WarningKind};

use super::wording::quoted;

/// What Linux says when it panics for want of memory.
const PANICS: [&str; 2] = [
    "not syncing: Out of memory",
    "not syncing: System is deadlocked on memory",
];

/// Over all of a node's restarts.
#[derive(Clone, Default)]
struct Effects {
    oom_kills: u64,
    first_killed: Option<String>,
    first_refused: Option<String>,
    /// The most that was refused at once.
    refused_bytes: u64,
    had_tcp_pressure: bool,
    udp_drops: u64,
    has_panicked: bool,
}

#[derive(Clone, Default)]
pub struct Shortages(BTreeMap<NodeId, Effects>);

impl Effects {
    /// The line for a node that had `mib`.
    fn remedy(&self, mib: u64) -> String {
        let enough = mib + mib.max(self.refused_bytes >> 20);
        let enough = enough.next_power_of_two().min(MAX_MEMORY_MIB);
        format!("write memory = \"{enough}MiB\" or more")
    }

    fn describe(&self) -> String {
        let killed = self.first_killed.as_ref().map(|name| match self.oom_kills {
            1 => format!("its kernel killed {name}"),
            kills => format!("its kernel killed {kills} processes, {name} first"),
        });
        let refused = self.first_refused.as_ref();
        let drops = self.udp_drops;
        let parts = [
            killed,
            refused.map(|name| format!("{name} was refused memory")),
            self.had_tcp_pressure
                .then(|| "TCP was slowed by socket memory pressure".into()),
            (drops > 0).then(|| format!("UDP had no room for {drops} datagrams")),
            self.has_panicked.then(|| "its kernel panicked".into()),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(", and ")
    }
}

impl Shortages {
    pub fn add(&mut self, id: NodeId, shortage: &Shortage) {
        let effects = self.0.entry(id).or_default();
        match shortage {
            Shortage::OomKill(program) => {
                effects.oom_kills += 1;
                effects.first_killed.get_or_insert_with(|| quoted(program));
            }
            Shortage::Refusal(program, bytes) => {
                effects.refused_bytes = effects.refused_bytes.max(*bytes);
                effects.first_refused.get_or_insert_with(|| quoted(program));
            }
            Shortage::TcpPressure => effects.had_tcp_pressure = true,
            Shortage::UdpDrops(count) => {
                effects.udp_drops = effects.udp_drops.saturating_add(*count);
            }
        }
    }

    /// A node that panics has no agent left to tell of it.
    pub fn read_last_console(&mut self, id: NodeId, console: &str) {
        if PANICS.iter().any(|panic| console.contains(panic)) {
            self.0.entry(id).or_default().has_panicked = true;
        }
    }

    pub fn oom_kills(&self, id: NodeId) -> u64 {
        self.0.get(&id).map_or(0, |effects| effects.oom_kills)
    }

    /// What to add to a failure that the want of memory may have caused, by the node's name.
    pub fn advice<'a>(&self, plan: &'a Plan) -> BTreeMap<&'a str, String> {
        let grave = self.0.iter().filter(|(_, effects)| {
            effects.oom_kills > 0 || effects.first_refused.is_some() || effects.has_panicked
        });
        let advise = |(id, effects): (&NodeId, &Effects)| {
            let guest = &plan.guests[id.index()];
            let remedy = effects.remedy(guest.memory_mib);
            (&*guest.name, format!("; its memory ran short, so {remedy}"))
        };
        grave.map(advise).collect()
    }

    pub fn lines(&self, plan: &Plan) -> impl Iterator<Item = Warning> {
        self.0.iter().map(|(&id, effects)| {
            let (guest, group) = (&plan.guests[id.index()], plan.scenario.group_name(id));
            let mib = guest.memory_mib;
            let text = format!(
                "its {mib} MiB of memory ran short: {}; {}",
                effects.describe(),
                effects.remedy(mib)
            );
            WarningKind::Memory { group }.about(&guest.name, &text)
        })
    }
}
