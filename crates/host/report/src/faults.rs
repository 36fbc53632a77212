//! Pairs the events that start a fault with those that undo it.

use vtsim_results::{ActionKind, Event};

#[derive(Debug, PartialEq)]
pub struct Fault {
    pub label: String,
    pub start_ns: u64,
    /// None if it lasts to the end of the run.
    pub end_ns: Option<u64>,
}

#[derive(PartialEq)]
enum Role {
    Starts,
    Ends,
    /// It ends a fault that is going on, and otherwise starts one.
    Turns,
}

/// With the action that starts the fault which this one is about.
fn role(action: ActionKind) -> Option<(Role, ActionKind)> {
    use ActionKind::*;
    Some(match action {
        Crash | Freeze | Partition | LinkDown | DiskFailing => (Role::Starts, action),
        Restart => (Role::Ends, Crash),
        Thaw => (Role::Ends, Freeze),
        Heal => (Role::Ends, Partition),
        LinkUp => (Role::Ends, LinkDown),
        DiskWorking => (Role::Ends, DiskFailing),
        Dilation | ClockStep | LinkLoss | LinkLatency => (Role::Turns, action),
        Reboot | ClockDrift | LinkRetuned => return None,
    })
}

/// In the order of their starts.
pub fn pair(events: &[Event]) -> Vec<Fault> {
    let mut faults: Vec<Fault> = Vec::new();
    // For each fault that is going on: the event that started it, and its place.
    let mut open: Vec<(&Event, usize)> = Vec::new();
    for event in events {
        let Some((role, start)) = role(event.action) else {
            continue;
        };
        let heals_all = event.action == ActionKind::Heal && event.target.is_empty();
        let is_ended = |(first, _): &mut (&Event, usize)| {
            first.action == start
                && first.node == event.node
                && (heals_all || first.target == event.target)
        };
        let mut has_ended_any = false;
        for (_, place) in open.extract_if(.., is_ended) {
            faults[place].end_ns = Some(event.time_ns);
            has_ended_any = true;
        }
        if role == Role::Starts || role == Role::Turns && !has_ended_any {
            open.push((event, faults.len()));
            faults.push(Fault {
                label: event.line(),
                start_ns: event.time_ns,
                end_ns: None,
            });
        }
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_faults_each_get_their_own_end() {
        use ActionKind::*;
        let events = [
            ("", Partition, "between a | b"),
            ("a", Crash, ""),
            ("", Partition, "from b to c"),
            ("", LinkLoss, "a – b"),
            ("", LinkLatency, "a – b"),
            ("b", Restart, ""),
            ("", Heal, "between a | b"),
            ("", LinkLoss, "a – b"),
            ("a", Restart, ""),
            ("", Heal, ""),
        ];
        let event = |(time_ns, (node, action, target)): (u64, (&str, ActionKind, &str))| Event {
            time_ns,
            node: node.into(),
            text: vtsim_results::files::word(action),
            action,
            target: target.into(),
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
