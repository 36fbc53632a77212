//! What must hold for the faults of every seed, in scenarios of each shape.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_chaos::{Effect, Fault, add_faults, draw, events, simpler};
use vtsim_plan::{
    Action, Chaos, Dilation, FaultKind, LinkChange, NetworkAction, NodeAction, NodeId, Scenario,
    VirtualTime,
};
use vtsim_scenario::Source;

const SEEDS: u64 = 200;

const MESH: &str = r#"
    [chaos]
    from = "2s"
    until = "20s"
    [[node]]
    name = "db"
    count = 5
    disks = { "/data" = "8MiB", '/odd "name"' = "8MiB" }
    [[node]]
    name = "client"
    count = 2
    run = "true"
"#;

/// Its links differ each way, and its own events change a node and a link.
const ROUTED: &str = r#"
    switch = [{ name = "west" }, { name = "east" }]
    event = [
        { at = "1s", node = "b", action = "freeze" },
        { at = "2s", link = ["b", "east"], latency = "1ms" },
    ]
    [chaos]
    until = "3s"
    [[node]]
    name = "a"
    dilation = 0.3
    [[node]]
    name = "b"
    [[node]]
    name = "c"
    [[link]]
    between = ["a", "west"]
    forward = { latency = "3ms", loss = { p = 0.01, r = 0.3 } }
    [[link]]
    between = ["b", "east"]
    [[link]]
    between = ["west", "east"]
    loss = "1%"
    [[link]]
    between = ["a:eth1", "c:eth1"]
"#;

/// One node may be hit, in the shortest window that there is.
const NARROW: &str = r#"
    [chaos]
    faults = ["partition", "crash", "delay"]
    nodes = "a"
    from = "1ms"
    until = "1001us"
    [[node]]
    name = "a"
    [[node]]
    name = "b"
    [[node]]
    name = "c"
"#;

fn source(text: &str) -> Source {
    Source::new(Path::new("s.toml"), text.into())
}

fn plans(text: &str) -> impl Iterator<Item = Scenario> + use<> {
    let plan = source(text).scenario().unwrap();
    (0..SEEDS).map(move |seed| Scenario {
        seed,
        ..plan.clone()
    })
}

fn for_all(check: impl Fn(&str, &Scenario, &[Fault])) {
    for text in [MESH, ROUTED, NARROW] {
        plans(text).for_each(|plan| check(text, &plan, &draw(&plan)));
    }
}

fn chaos(plan: &Scenario) -> &Chaos {
    plan.chaos.as_ref().unwrap()
}

fn assert_allowed(plan: &Scenario, faults: &[Fault]) {
    let chaos = chaos(plan);
    for (place, fault) in faults.iter().enumerate() {
        assert!(chaos.kinds.contains(&fault.effect.kind()), "{fault:?}");
        assert!(!faults[..place].iter().any(|it| it.clashes_with(fault)));
    }
    for event in events(plan, faults) {
        assert!((chaos.from..chaos.until).contains(&event.at), "{event}");
        for action in &event.actions {
            if let Action::Node(id, _) = action {
                assert!(chaos.nodes.contains(id), "{event}");
            }
        }
    }
}

/// Plays the faults' events, and checks that they leave everything as it was.
fn assert_undone(plan: &Scenario, faults: &[Fault]) {
    let (mut barriers, mut stopped, mut failing) = Default::default();
    let mut clocks = BTreeMap::<NodeId, i64>::new();
    let mut speeds = BTreeMap::<NodeId, Dilation>::new();
    let mut links = BTreeMap::<_, [LinkChange; 2]>::new();
    for action in events(plan, faults).into_iter().flat_map(|it| it.actions) {
        match action {
            Action::Network(NetworkAction::AddBarrier(barrier)) => {
                assert!(BTreeSet::insert(&mut barriers, barrier));
            }
            Action::Network(NetworkAction::RemoveBarrier(barrier)) => {
                assert!(barriers.remove(&barrier));
            }
            Action::Network(NetworkAction::Link(ends, changes)) => {
                let so_far = links.entry(ends).or_default();
                *so_far = [0, 1].map(|way| so_far[way].then(&changes[way]));
            }
            Action::Node(id, NodeAction::Crash | NodeAction::Freeze) => {
                assert!(BTreeSet::insert(&mut stopped, id));
            }
            Action::Node(id, NodeAction::Thaw) => assert!(stopped.remove(&id)),
            Action::Node(id, NodeAction::Restart) => drop(stopped.remove(&id)),
            Action::Node(id, NodeAction::StepClock(step)) => {
                *clocks.entry(id).or_default() += step.0;
            }
            Action::Node(id, NodeAction::Dilate(speed)) => drop(speeds.insert(id, speed)),
            Action::Node(id, NodeAction::FailDisk { disk, is_failing }) => match is_failing {
                true => assert!(BTreeSet::insert(&mut failing, (id, disk))),
                false => assert!(failing.remove(&(id, disk))),
            },
            other => panic!("{other:?}"),
        }
    }
    assert!(barriers.is_empty() && stopped.is_empty() && failing.is_empty());
    assert!(clocks.values().all(|&offset| offset == 0));
    assert!((speeds.iter()).all(|(&id, &speed)| plan.node(id).dilation == speed));
    for (ends, changes) in links {
        let wire = plan.network.links.iter().find(|it| it.between == ends);
        for (way, change) in changes.iter().enumerate() {
            let wired = wire.and_then(|wire| wire.directions[way].as_ref());
            let usual = wired.or(plan.network.shared_medium(ends)).unwrap();
            let mut now = usual.with(change);
            // It says only how a cut is told.
            now.silent = usual.silent;
            assert_eq!(&now, usual);
        }
    }
}

#[test]
fn faults_depend_on_the_scenario_and_the_seed_alone() {
    for_all(|text, plan, faults| {
        let again = source(&format!("seed = {}\n{text}", plan.seed)).scenario();
        assert_eq!(draw(&again.unwrap()), faults);
    });
    let schedules = BTreeSet::from_iter(plans(MESH).map(|plan| format!("{:?}", draw(&plan))));
    assert_eq!(schedules.len() as u64, SEEDS);
}

#[test]
fn faults_keep_to_their_window_kinds_and_nodes_and_are_undone() {
    for_all(|_, plan, faults| {
        assert!(!faults.is_empty());
        assert_allowed(plan, faults);
        assert_undone(plan, faults);
    });
}

#[test]
fn what_the_scenario_changes_itself_is_left_alone() {
    for plan in plans(ROUTED) {
        for text in events(&plan, &draw(&plan)).iter().map(|it| it.to_string()) {
            assert!(!text.contains("node = \"b\"\naction"), "{text}");
            assert!(!text.contains("link = [\"b\""), "{text}");
        }
    }
}

#[test]
fn written_out_as_events_they_give_the_same_plan() {
    for_all(|text, plan, faults| {
        let mut plain = source(text).pinned(plan, None).unwrap();
        plain.extend(events(plan, faults).iter().map(|it| format!("\n{it}")));
        let read = vtsim_scenario::parse(&plain, Path::new("/elsewhere/s.toml"));
        let mut expected = plan.clone();
        add_faults(&mut expected, faults);
        expected.chaos = None;
        assert_eq!(read.expect(&plain), expected, "{plain}");
    });
}

#[test]
fn kinds_counts_and_shapes_vary_from_seed_to_seed() {
    let runs = Vec::from_iter(plans(MESH).map(|plan| draw(&plan)));
    let share = |has: &dyn Fn(&[Fault]) -> bool| {
        runs.iter().filter(|faults| has(faults)).count() as f64 / SEEDS as f64
    };
    for kind in FaultKind::ALL {
        let share = share(&|faults| faults.iter().any(|it| it.effect.kind() == kind));
        assert!((0.1..0.6).contains(&share), "{kind:?} {share}");
    }
    assert!(share(&|faults| faults.len() == 1) > 0.05);
    assert!(share(&|faults| faults.len() > 4) > 0.15);
    let is_one_way = |it: &Fault| matches!(&it.effect, Effect::Partition(it) if it.is_one_way());
    assert!(share(&|faults| faults.iter().any(is_one_way)) > 0.05);
    let partitions_overlap = |faults: &[Fault]| {
        let is_partition = |it: &&Fault| it.effect.kind() == FaultKind::Partition;
        let partitions = Vec::from_iter(faults.iter().filter(is_partition));
        partitions.windows(2).any(|two| two[1].start < two[0].end)
    };
    assert!(share(&partitions_overlap) > 0.05);
}

#[test]
fn shrinking_keeps_faults_sound_and_comes_to_an_end() {
    for_all(|_, plan, faults| {
        let (mut faults, mut random) = (faults.to_vec(), ChaCha8Rng::seed_from_u64(plan.seed));
        for step in 0.. {
            let mut lists = simpler(chaos(plan), &faults, VirtualTime::NEVER);
            // Those that drop the most would end it at once.
            lists.retain(|list| list.len() + 1 >= faults.len());
            if lists.is_empty() {
                break;
            }
            faults = lists.swap_remove(random.random_range(0..lists.len()));
            assert_allowed(plan, &faults);
            assert_undone(plan, &faults);
            assert!(step < 100);
        }
        assert_eq!(faults, []);
    });
}

#[test]
fn shrinking_finds_the_two_faults_that_matter() {
    let has = |faults: &[Fault], kind| faults.iter().any(|it| it.effect.kind() == kind);
    let fails = |faults: &[Fault]| has(faults, FaultKind::Crash) && has(faults, FaultKind::Cut);
    let mut shrunk = 0;
    for plan in plans(MESH).filter(|plan| fails(&draw(plan))) {
        let mut faults = draw(&plan);
        let lists = |faults: &[Fault]| simpler(chaos(&plan), faults, VirtualTime::NEVER);
        while let Some(list) = lists(&faults).into_iter().find(|list| fails(list)) {
            faults = list;
        }
        // A cut, its end, and a restart.
        assert_eq!(events(&plan, &faults).len(), 3, "{faults:?}");
        assert!(faults.iter().all(|it| it.length().as_nanos() < 1 << 30));
        shrunk += 1;
    }
    assert!(shrunk > 3);
}

#[test]
fn two_faults_that_only_add_up_are_shrunk_to_one() {
    let plan = plans(MESH).next().unwrap();
    let at = |seconds: u64| VirtualTime::from_nanos(seconds * 1_000_000_000);
    let freeze = |start, end| Fault {
        start: at(start),
        end: at(end),
        effect: Effect::Freeze(NodeId(0)),
    };
    let faults = [freeze(3, 4), freeze(5, 6)];
    let lists = simpler(chaos(&plan), &faults, VirtualTime::NEVER);
    assert_eq!(lists.last().unwrap(), &[freeze(3, 6)]);
}
