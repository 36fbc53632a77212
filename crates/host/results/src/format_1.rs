//! Reads an event, which in a folder from an earlier release has only its text.

use serde::{Deserialize, Deserializer};

use crate::events::{ActionKind, Event};

#[derive(Deserialize)]
struct Stored {
    time_ns: u64,
    node: String,
    event: String,
    action: Option<ActionKind>,
    #[serde(default)]
    target: String,
}

/// What comes before each action's target, and what follows it.
const FORMS: [(&str, &str, ActionKind); 7] = [
    ("disk ", " failing", ActionKind::DiskFailing),
    ("disk ", " working", ActionKind::DiskWorking),
    ("link ", " retuned: loss", ActionKind::LinkLoss),
    ("link ", " retuned: latency", ActionKind::LinkLatency),
    ("link ", " retuned", ActionKind::LinkRetuned),
    ("link ", " down", ActionKind::LinkDown),
    ("link ", " up", ActionKind::LinkUp),
];

fn action_of(text: &str) -> (ActionKind, &str) {
    let with_target = FORMS.iter().find_map(|(before, after, kind)| {
        Some((*kind, text.strip_prefix(before)?.rsplit_once(after)?.0))
    });
    let (verb, rest) = text.split_once(' ').unwrap_or((text, ""));
    let has_sides = rest.starts_with("between ") || rest.starts_with("from ");
    let kind = match verb {
        "crash" => ActionKind::Crash,
        "restart" => ActionKind::Restart,
        "reboot" => ActionKind::Reboot,
        "freeze" => ActionKind::Freeze,
        "thaw" => ActionKind::Thaw,
        "dilation" => ActionKind::Dilation,
        "partition" => ActionKind::Partition,
        "heal" => ActionKind::Heal,
        "clock" if rest.starts_with("step") => ActionKind::ClockStep,
        "clock" => ActionKind::ClockDrift,
        _ => return with_target.unwrap_or_default(),
    };
    (kind, if has_sides { rest } else { "" })
}

impl<'de> Deserialize<'de> for Event {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Stored {
            time_ns,
            node,
            event,
            action,
            target,
        } = Stored::deserialize(deserializer)?;
        let (action, target) =
            action.map_or_else(|| action_of(&event), |action| (action, &*target));
        Ok(Self {
            time_ns,
            node,
            action,
            target: target.into(),
            text: event,
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_text_of_every_action_gives_its_kind_and_target() {
        let of_node =
            ["crash", "restart", "reboot", "freeze", "thaw"].map(|it| format!("action = '{it}'"));
        let of_node = of_node.iter().map(String::as_str).chain([
            "dilation = 2",
            "clock = { step = '1s', drift = '5ppm' }",
            "disk = { failing = true }",
            "disk = { failing = false }",
        ]);
        let of_link = [
            "up = true",
            "up = false",
            "up = false\nsilent = true",
            "loss = '1%'",
            "latency = '1s'",
            "jitter = '1us'",
        ];
        let of_network = [
            "partition = [['a'], ['b']]",
            "partition = { from = 'a', to = 'b' }",
            "heal = { from = 'a', to = 'b' }",
            "heal = true",
        ];
        let events = (of_node.map(|keys| format!("node = 'a'\n{keys}")))
            .chain(of_link.map(|keys| format!("link = ['a', 'b']\n{keys}")))
            .chain(of_network.map(String::from))
            .map(|keys| format!("[[event]]\nat = '1s'\n{keys}\n"));
        let nodes = "[[node]]\nname = 'a'\ndisks = { '/d' = '64MiB' }\n[[node]]\nname = 'b'\n";
        let text = nodes.to_owned() + &String::from_iter(events);
        let scenario = vtsim_scenario::parse(&text, "s.toml".as_ref()).unwrap();
        assert_eq!(scenario.events.len(), 20);
        for timed in &scenario.events {
            let event = super::Event::of(&scenario, timed.at, &timed.action);
            assert_eq!(
                super::action_of(&event.text),
                (event.action, &*event.target)
            );
        }
    }
}
