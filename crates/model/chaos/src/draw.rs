//! Draws the faults of one seed.
//!
//! Each seed uses only some of the kinds. With all of them in every run, some would keep a system
//! from ever reaching the states in which others break it. That is swarm testing (Groce et al., 2012).

use std::collections::BTreeSet;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_netmodel::draw_named;
use vtsim_plan::{Barrier, FaultKind, NodeId, Offset, Scenario, Span, Vertex};

use crate::fault::{Effect, Fault, Grid};
use crate::links::Links;
use crate::targets::{Targets, slower};

const COUNTS: [usize; 10] = [1, 2, 2, 3, 3, 4, 4, 5, 6, 8];
/// A fault lasts up to the whole window, divided by one of these.
const DIVISORS: [u64; 6] = [1, 1, 2, 2, 4, 20];
const LOSSES: [f64; 5] = [0.05, 0.1, 0.25, 0.5, 0.75];
const DELAYS_MS: [u64; 7] = [10, 20, 50, 100, 200, 500, 1000];
const STEPS_MS: [i64; 7] = [10, 100, 500, 2000, 10_000, 60_000, 600_000];
const SLOWDOWNS: [u64; 5] = [2, 5, 10, 30, 100];
/// For each fault, since one that clashes with another is thrown away.
const ATTEMPTS: usize = 4;

/// In the order of their starts. There are none if the scenario has no `[chaos]`.
pub fn draw(scenario: &Scenario) -> Vec<Fault> {
    let Some(chaos) = &scenario.chaos else {
        return Vec::new();
    };
    let mut drawer = Drawer {
        scenario,
        targets: Targets::of(scenario, chaos),
        grid: Grid::of(chaos),
        random: ChaCha8Rng::seed_from_u64(draw_named(scenario.seed, &["chaos"])),
    };
    let random = &mut drawer.random;
    let how_many = random.random_range(1..=chaos.kinds.len());
    let kinds = some_of(random, &chaos.kinds, how_many).into_iter();
    let kinds: Vec<_> = kinds.flat_map(|kind| vec![kind; weight(kind)]).collect();
    let count = pick(random, &COUNTS);
    let mut faults: Vec<Fault> = Vec::new();
    for _ in 0..count * ATTEMPTS {
        let kind = pick(&mut drawer.random, &kinds);
        let fault = drawer.fault(kind, &faults);
        if faults.len() < count && !faults.iter().any(|other| other.clashes_with(&fault)) {
            faults.push(fault);
        }
    }
    faults.sort_by_key(|fault| fault.start);
    faults
}

/// Partitions come in many shapes, and crashes reach code that nothing else runs.
fn weight(kind: FaultKind) -> usize {
    match kind {
        FaultKind::Partition => 3,
        FaultKind::Crash => 2,
        _ => 1,
    }
}

fn pick<T: Copy>(random: &mut ChaCha8Rng, choices: &[T]) -> T {
    choices[random.random_range(0..choices.len())]
}

fn pick_link(random: &mut ChaCha8Rng, links: &Links) -> [Vertex; 2] {
    let place = random.random_range(0..links.count());
    links.get(place).expect("it is within their count")
}

fn some_of<T: Copy>(random: &mut ChaCha8Rng, choices: &[T], count: usize) -> Vec<T> {
    let mut left = choices.to_vec();
    let take = |_| left.swap_remove(random.random_range(0..left.len()));
    (0..count).map(take).collect()
}

struct Drawer<'a> {
    scenario: &'a Scenario,
    targets: Targets,
    grid: Grid,
    random: ChaCha8Rng,
}

impl Drawer<'_> {
    /// Half of them start during one of the `earlier`, because many bugs need two at once.
    fn fault(&mut self, kind: FaultKind, earlier: &[Fault]) -> Fault {
        let (grid, random) = (self.grid, &mut self.random);
        let longest = (grid.last / pick(random, &DIVISORS)).max(1);
        let length = random.random_range(1..=longest);
        let start = if !earlier.is_empty() && random.random_bool(0.5) {
            let other = &earlier[random.random_range(0..earlier.len())];
            random.random_range(grid.number(other.start)..grid.number(other.end))
        } else {
            random.random_range(0..=grid.last - length)
        };
        Fault {
            start: grid.time(start),
            end: grid.time(grid.last.min(start + length)),
            effect: self.effect(kind),
        }
    }

    fn effect(&mut self, kind: FaultKind) -> Effect {
        let (targets, random) = (&self.targets, &mut self.random);
        match kind {
            FaultKind::Partition => Effect::Partition(self.barrier()),
            FaultKind::Cut => {
                let (ends, network) = (pick_link(random, &targets.links), &self.scenario.network);
                // No card is ever told of a cut between switches.
                let can_tell = ends.iter().any(|&end| network.interface_at(end).is_some());
                let is_silent = can_tell && random.random_bool(0.5);
                Effect::Cut { ends, is_silent }
            }
            FaultKind::Loss => {
                Effect::Loss(pick_link(random, &targets.links), pick(random, &LOSSES))
            }
            FaultKind::Delay => Effect::Delay(
                pick_link(random, &targets.links),
                Span::from_millis(pick(random, &DELAYS_MS)),
            ),
            FaultKind::Crash => Effect::Crash(pick(random, &targets.stopped)),
            FaultKind::Freeze => Effect::Freeze(pick(random, &targets.stopped)),
            FaultKind::Clock => Effect::Clock(
                pick(random, &targets.clocks),
                Offset(pick(random, &STEPS_MS) * pick(random, &[1_000_000, -1_000_000])),
            ),
            FaultKind::Disk => {
                let (node, disk) = pick(random, &targets.disks);
                Effect::Disk {
                    node,
                    disk,
                    recovers_early: random.random_bool(0.5),
                }
            }
            FaultKind::Slow => {
                let node = pick(random, &targets.slowed);
                let usual = self.scenario.node(node).dilation;
                let possible = SLOWDOWNS.iter().filter_map(|&times| slower(usual, times));
                Effect::Slow(node, pick(random, &Vec::from_iter(possible)))
            }
        }
    }

    /// Up to half of the targets are cut off from the others. The nodes that are no targets, such as
    /// clients, may end up on either side or reach both.
    fn barrier(&mut self) -> Barrier {
        let (targets, random) = (&self.targets.partitioned, &mut self.random);
        let size = random.random_range(1..=(targets.len() / 2).max(1));
        let mut few = some_of(random, targets, size);
        let mut many = targets.clone();
        let cut_off = BTreeSet::from_iter(&few);
        many.retain(|id| !cut_off.contains(id));
        if many.len() > 1 && random.random_bool(0.25) {
            // This one is a bridge between the sides.
            many.swap_remove(random.random_range(0..many.len()));
        }
        let all = self.scenario.nodes_with_ids().map(|(id, _)| id);
        let bystanders: Vec<NodeId> = all
            .filter(|id| targets.binary_search(id).is_err())
            .collect();
        match random.random_range(0..3) {
            _ if many.is_empty() => {
                let size = random.random_range(1..=bystanders.len());
                many = some_of(random, &bystanders, size);
            }
            0 => many.extend(bystanders),
            1 => {
                for id in bystanders {
                    match random.random_bool(0.5) {
                        true => few.push(id),
                        false => many.push(id),
                    }
                }
            }
            _ => {}
        }
        let sides = match random.random_bool(0.5) {
            true => [few, many],
            false => [many, few],
        };
        Barrier::new(sides, random.random_bool(0.25))
    }
}
