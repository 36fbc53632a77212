//! The nodes whose CPUs held their traffic back.

use std::collections::BTreeMap;

use vtsim_plan::{Dilation, NodeId, Scenario, Span, VirtualTime};
use vtsim_protocol::cards::Load;
use vtsim_results::{Warning, WarningKind};

/// Of a stretch: a CPU that is this busy is full, and so is a link.
const FULL_CPU: f64 = 0.95;
const FULL_LINK: f64 = 0.9;
/// Of an undilated CPU. A node that spends more on each frame is busy with something else.
const MAX_CPU_FOR_A_FRAME: Span = Span::from_micros(10);
/// Less is a burst, which any machine takes a while to work off.
const MIN_HELD: Span = Span::from_millis(50);
/// What the advised dilation leaves to spare.
const MARGIN: f64 = 1.25;
const MAX_DILATION: f64 = 10_000.0;
/// For each node. Later stretches would say the same.
const MAX_STRETCHES: usize = 1000;

#[derive(Clone)]
struct Stretch {
    load: Load,
    end: VirtualTime,
    dilation: f64,
}

fn ratio(part: Span, whole: Span) -> f64 {
    part.as_nanos() as f64 / whole.as_nanos().max(1) as f64
}

impl Stretch {
    fn is_held(&self) -> bool {
        let Load { length, .. } = self.load;
        ratio(self.load.cpu_busy, length) >= FULL_CPU
            && ratio(self.load.link_busy, length) < FULL_LINK
    }

    /// Whether it looks like the other end of the same traffic.
    fn goes_with(&self, other: &Self) -> bool {
        let (frames, theirs) = (self.load.frames, other.load.frames);
        self.end.until(other.end).max(other.end.until(self.end)) <= self.load.length
            && frames.max(theirs) / 2 <= frames.min(theirs)
    }
}

/// The median share of the link that was used, and the median dilation that would fill it.
fn medians(stretches: &[&Stretch]) -> (f64, f64) {
    let median = |measure: fn(&Stretch) -> f64| {
        let mut all = Vec::from_iter(stretches.iter().map(|it| measure(it)));
        all.sort_by(f64::total_cmp);
        all[all.len() / 2]
    };
    let needed = MARGIN * median(|it| it.dilation * ratio(it.load.cpu_busy, it.load.link_busy));
    // Up, to two figures.
    let scale = 10_f64.powf(1.0 - needed.log10().floor());
    (
        median(|it| ratio(it.load.link_busy, it.load.length)),
        ((needed * scale).ceil() / scale).min(MAX_DILATION),
    )
}

fn is_long(stretches: &[&Stretch]) -> bool {
    let lengths = stretches.iter().map(|it| it.load.length);
    lengths.fold(Span::ZERO, |sum, length| sum + length) >= MIN_HELD
}

/// The stretches in which a node's CPU went to its frames.
#[derive(Clone, Default)]
pub struct Loads(BTreeMap<NodeId, [Vec<Stretch>; 2]>);

impl Loads {
    pub fn add(&mut self, id: NodeId, load: Load, end: VirtualTime, dilation: Dilation) {
        let dilation = dilation.as_millionths() as f64 / 1e6;
        let stretch = Stretch {
            load,
            end,
            dilation,
        };
        if dilation * ratio(load.cpu_busy, MAX_CPU_FOR_A_FRAME) <= load.frames as f64 {
            let kept = &mut self.0.entry(id).or_default()[usize::from(stretch.is_held())];
            if kept.len() < MAX_STRETCHES {
                kept.push(stretch);
            }
        }
    }

    /// A node at the other end is named too, if its CPU would be the next to hold the traffic back.
    pub fn lines(&self, scenario: &Scenario) -> impl Iterator<Item = Warning> {
        let held = self.0.values().map(|[_, held]| Vec::from_iter(held));
        let mut all_held = Vec::from_iter(held.filter(|it| is_long(it)).flatten());
        all_held.sort_by_key(|it| it.end);
        let is_beside_held = move |stretch: &&Stretch| {
            let reach = stretch.load.length;
            let first = all_held.partition_point(|it| it.end + reach < stretch.end);
            let near = all_held[first..].iter();
            near.take_while(|it| it.end <= stretch.end + reach)
                .any(|it| stretch.goes_with(it))
        };
        self.0.iter().filter_map(move |(&id, [others, held])| {
            let held = Vec::from_iter(held);
            let beside = Vec::from_iter(others.iter().filter(&is_beside_held));
            let text = if is_long(&held) {
                let (share, dilation) = medians(&held);
                format!(
                    "its CPU held its traffic back, to {:.0}% of its link's rate; write dilation = {dilation}",
                    (100.0 * share).max(1.0)
                )
            } else if is_long(&beside) {
                let (_, dilation) = medians(&beside);
                format!("its CPU could not keep up with a full link either; write dilation = {dilation}")
            } else {
                return None;
            };
            let group = scenario.group_name(id);
            Some(WarningKind::SlowCpu { group }.about(&scenario.node(id).name, &text))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each node has five stretches of 20 ms, with its CPU's and its link's busy µs and its frames.
    fn warnings(nodes: [(u64, u64, u64); 2]) -> Vec<String> {
        let scenario = vtsim_scenario::parse("[[node]]\nname = 'n'\ncount = 2", ".".as_ref());
        let mut loads = Loads::default();
        for (id, (cpu, link, frames)) in (0..).map(NodeId).zip(nodes) {
            let load = Load {
                length: Span::from_millis(20),
                cpu_busy: Span::from_micros(cpu),
                link_busy: Span::from_micros(link),
                frames,
            };
            for end in (1..=5).map(|n| VirtualTime::from_nanos(n * 20_000_000)) {
                loads.add(id, load, end, Dilation::NONE);
            }
        }
        let scenario = scenario.unwrap();
        loads.lines(&scenario).map(|it| it.text).collect()
    }

    #[test]
    fn a_full_cpu_is_named_with_its_peer_unless_the_link_is_full_or_the_work_is_other() {
        assert_eq!(
            warnings([(20_000, 5_000, 4_000), (12_000, 5_000, 4_000)]),
            [
                "n1: warning: its CPU held its traffic back, to 25% of its link's rate; write dilation = 5",
                "n2: warning: its CPU could not keep up with a full link either; write dilation = 3"
            ]
        );
        for first in [
            (20_000, 19_000, 16_000),
            (20_000, 500, 400),
            (15_000, 5_000, 4_000),
        ] {
            assert_eq!(warnings([first, (12_000, 5_000, 4_000)]), [""; 0]);
        }
    }
}
