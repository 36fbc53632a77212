//! What to try in place of the faults that made a run fail.
//!
//! A fault always keeps its undoing. Without that, a run could fail only because a node never
//! came back, which would be another failure with the same cause.

use vtsim_plan::{Chaos, FaultKind, VirtualTime};

use crate::fault::{Effect, Fault, Grid};

/// A fault that is no longer than the window, divided by this, is short enough.
const SHORT: u64 = 20;
const MIN_TO_HALVE: usize = 4;

/// Lists with fewer or shorter faults, the most promising first. Each is strictly simpler, so
/// taking one again and again comes to an end.
pub fn simpler(chaos: &Chaos, faults: &[Fault], failed_at: VirtualTime) -> Vec<Vec<Fault>> {
    let begun = faults.iter().filter(|fault| fault.start <= failed_at);
    let mut lists = vec![Vec::new(), begun.cloned().collect()];
    if faults.len() >= MIN_TO_HALVE {
        let (earlier, later) = faults.split_at(faults.len() / 2);
        lists.extend([later.into(), earlier.into()]);
    }
    for place in (0..faults.len()).rev() {
        lists.push([&faults[..place], &faults[place + 1..]].concat());
    }
    // One alone may do what no smaller set between does.
    lists.extend(faults.iter().map(|fault| vec![fault.clone()]));
    for (place, fault) in faults.iter().enumerate() {
        for shorter in shorter(chaos, fault) {
            lists.push([&faults[..place], &[shorter], &faults[place + 1..]].concat());
        }
    }
    // Two that are too short each may do no more than one that lasts as long as both.
    if let [first, second] = faults {
        let (start, end) = (first.start.min(second.start), first.end.max(second.end));
        for effect in [first.effect.clone(), second.effect.clone()] {
            lists.push(vec![Fault { start, end, effect }]);
        }
    }
    let mut distinct = Vec::new();
    for list in lists {
        if list != faults && !distinct.contains(&list) {
            distinct.push(list);
        }
    }
    distinct
}

fn shorter(chaos: &Chaos, fault: &Fault) -> Vec<Fault> {
    let grid = Grid::of(chaos);
    let between = |start, end| Fault {
        start,
        end,
        effect: fault.effect.clone(),
    };
    let (start, middle, end) = (fault.start, grid.middle(fault), fault.end);
    let mut faults = Vec::new();
    match fault.effect {
        Effect::Crash(_) => faults.extend([start, middle, end].map(|at| between(at, at))),
        Effect::Disk { node, disk, .. } => {
            if chaos.kinds.contains(&FaultKind::Crash) {
                // Its restart may be all that matters.
                faults.push(Fault {
                    effect: Effect::Crash(node),
                    ..between(end, end)
                });
            }
            faults.push(Fault {
                effect: Effect::Disk {
                    node,
                    disk,
                    recovers_early: false,
                },
                ..fault.clone()
            });
        }
        _ => {}
    }
    if grid.number(end) - grid.number(start) > (grid.last / SHORT).max(1) {
        faults.extend([between(start, middle), between(middle, end)]);
    }
    faults
}
