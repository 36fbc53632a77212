//! Pairs the events that start a fault with those that undo it.

use crate::folder::Event;

#[derive(Debug, PartialEq)]
pub struct Fault {
    pub label: String,
    pub start_ns: u64,
    /// None if it lasts to the end of the run.
    pub end_ns: Option<u64>,
}

/// What an event is about. Two with the same node and subject are one fault's start and end.
enum Role<'a> {
    Starts(&'a str),
    Ends(&'a str),
    /// It ends one that is going on, and otherwise starts one.
    Turns(&'a str),
    HealsAll,
}

const PARTITIONS: [&str; 2] = ["between ", "from "];

fn role(text: &str) -> Option<Role<'_>> {
    let (verb, rest) = text.split_once(' ').unwrap_or((text, ""));
    let before = |endings: &[&str]| endings.iter().find_map(|ending| text.strip_suffix(ending));
    Some(match verb {
        "crash" => Role::Starts("power"),
        "restart" => Role::Ends("power"),
        "freeze" => Role::Starts("freeze"),
        "thaw" => Role::Ends("freeze"),
        "partition" if is_partition(rest) => Role::Starts(rest),
        "partition" => Role::Starts(PARTITIONS[0]),
        "heal" if rest.is_empty() => Role::HealsAll,
        "heal" => Role::Ends(rest),
        "dilation" => Role::Turns(verb),
        "clock" if rest.starts_with("step") => Role::Turns(verb),
        _ => match (
            before(&[" down", " down, silently", " failing"]),
            before(&[" up", " working"]),
        ) {
            (Some(subject), _) => Role::Starts(subject),
            (_, Some(subject)) => Role::Ends(subject),
            // The subject ends in the name of the setting.
            _ => Role::Turns(text.get(..text.find(" retuned: ")? + " retuned: lo".len())?),
        },
    })
}

fn is_partition(subject: &str) -> bool {
    PARTITIONS.iter().any(|word| subject.starts_with(word))
}

/// In the order of their starts.
pub fn pair(events: &[Event]) -> Vec<Fault> {
    let mut faults: Vec<Fault> = Vec::new();
    // For each fault that is going on: its node, its subject and its place.
    let mut open: Vec<(&str, &str, usize)> = Vec::new();
    for event in events {
        let Some(role) = role(&event.event) else {
            continue;
        };
        let is_ended = |&mut (node, subject, _): &mut (&str, &str, usize)| match role {
            Role::Starts(own) | Role::Ends(own) | Role::Turns(own) => {
                (node, subject) == (&event.node, own)
            }
            Role::HealsAll => is_partition(subject),
        };
        let mut has_ended_any = false;
        for (.., place) in open.extract_if(.., is_ended) {
            faults[place].end_ns = Some(event.time_ns);
            has_ended_any = true;
        }
        let subject = match role {
            Role::Starts(subject) => subject,
            Role::Turns(subject) if !has_ended_any => subject,
            _ => continue,
        };
        open.push((&event.node, subject, faults.len()));
        faults.push(Fault {
            label: format!("{} {}", event.node, event.event).trim().into(),
            start_ns: event.time_ns,
            end_ns: None,
        });
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_faults_each_get_their_own_end() {
        let events = [
            ("", "partition between a | b"),
            ("a", "crash"),
            ("", "partition from b to c"),
            ("", "link a – b retuned: loss 5%"),
            ("", "link a – b retuned: latency 1s"),
            ("b", "restart"),
            ("", "heal between a | b"),
            ("", "link a – b retuned: loss 0%"),
            ("a", "restart"),
            ("", "heal"),
        ];
        let event = |(time_ns, (node, event)): (u64, (&str, &str))| Event {
            time_ns,
            node: node.into(),
            event: event.into(),
        };
        let faults = pair(&Vec::from_iter((0..).zip(events).map(event)));
        let spans: Vec<_> = faults.iter().map(|it| (it.start_ns, it.end_ns)).collect();
        assert_eq!(
            spans,
            [
                (0, Some(6)),
                (1, Some(8)),
                (2, Some(9)),
                (3, Some(7)),
                (4, None)
            ]
        );
        assert_eq!(faults[1].label, "a crash");
    }
}
