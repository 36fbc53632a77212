//! `[chaos]`, partitions that stack, and a scenario's text with some keys changed.

use std::path::Path;

use vtsim_plan::{Action, Barrier, FaultKind, NetworkAction, NodeId, Scenario, Span, VirtualTime};
use vtsim_scenario::{Source, split_values};

const NODES: &str = "
    [[node]]
    name = 'db'
    count = 2
    [[node]]
    name = 'client'
    run = 'false'
";

fn source(text: &str) -> Source {
    Source::new(Path::new("/home/s.toml"), text.into())
}

fn read(keys: &str) -> Result<Scenario, String> {
    let text = format!("{keys}\n{NODES}");
    source(&text).scenario().map_err(|error| error.cause)
}

fn seconds(count: u64) -> VirtualTime {
    VirtualTime::ZERO + Span::from_secs(count)
}

#[track_caller]
fn assert_refused(result: Result<Scenario, String>, cause: &str) {
    let error = result.expect_err(cause);
    assert!(error.contains(cause), "{error}");
}

#[test]
fn chaos_has_defaults_that_fit_the_scenario() {
    let plan = read("stop = '10s'\n[chaos]\nfrom = '2s'").unwrap();
    assert!(plan.is_strict && plan.seed_from == seconds(2));
    let chaos = plan.chaos.unwrap();
    assert_eq!(chaos.nodes, [NodeId(0), NodeId(1)]);
    assert_eq!((chaos.from, chaos.until), (seconds(2), seconds(6)));
    let mut without_disks = FaultKind::ALL.to_vec();
    without_disks.retain(|&kind| kind != FaultKind::Disk);
    assert_eq!(chaos.kinds, without_disks);

    let plan = read("[Chaos]\nFaults = [' Crash', 'crash']\nnodes = 'Client'").unwrap();
    let chaos = plan.chaos.unwrap();
    assert_eq!(
        (chaos.kinds, chaos.nodes, chaos.until),
        (vec![FaultKind::Crash], vec![NodeId(2)], seconds(30))
    );
    assert!(!read("").unwrap().is_strict);
}

#[test]
fn chaos_that_could_do_nothing_is_refused() {
    for (keys, cause) in [
        ("[chaos]\nfaults = ['crsh']", "crash"),
        ("[chaos]\nfaults = []", "names no faults"),
        ("[chaos]\nfaults = ['disk']", "it needs a node with disks"),
        ("[chaos]\nnodes = []", "names no nodes"),
        ("[chaos]\nnodes = ['web']", "web"),
        ("[chaos]\nfrom = '2s'\nuntil = '2s'", "window is empty"),
        ("[chaos]\nfrom = '3s'\nuntil = '2s'", "window is empty"),
        ("stop = '1s'\n[chaos]\nuntil = '2s'", "after the scenario's"),
        (
            "seed_from = '2s'\n[chaos]\nfrom = '1s'",
            "after the faults'",
        ),
    ] {
        assert_refused(read(keys), cause);
    }
    let all_run = source("[chaos]\n[[node]]\nname = 'a'\nrun = 'true'").scenario();
    assert_refused(all_run.map_err(|it| it.cause), "every node has a run");
}

#[test]
fn a_partition_may_be_one_way_and_is_healed_by_its_sides() {
    let plan = read(
        "event = [
            { at = '1s', partition = { from = 'db', to = ['client'] } },
            { at = '2s', partition = { between = ['db2', 'db1'] } },
            { at = '3s', heal = { between = [['db1'], ['db2']] } },
        ]",
    );
    let sides = |first: &[u16], second: &[u16]| {
        [first, second].map(|side| side.iter().copied().map(NodeId).collect())
    };
    let expected = [
        NetworkAction::AddBarrier(Barrier::new(sides(&[0, 1], &[2]), true)),
        NetworkAction::AddBarrier(Barrier::new(sides(&[0], &[1]), false)),
        NetworkAction::RemoveBarrier(Barrier::new(sides(&[0], &[1]), false)),
    ];
    let actions = plan.unwrap().events.into_iter().map(|event| event.action);
    assert_eq!(Vec::from_iter(actions), expected.map(Action::Network));

    for (keys, cause) in [
        (
            "heal = { from = 'db1', to = 'db2' }",
            "matches no partition",
        ),
        ("partition = { from = 'db', to = 'db2' }", "db2 on both"),
        ("partition = { from = 'db' }", "needs either between"),
        ("partition = { between = ['db'] }", "between two sides"),
        ("partition = { from = 'db', to = [] }", "with no nodes"),
    ] {
        assert_refused(read(&format!("[[event]]\nat = '1s'\n{keys}")), cause);
    }
}

fn with(settings: &[&str]) -> Result<Scenario, String> {
    let settings = Vec::from_iter(settings.iter().map(|text| text.parse().unwrap()));
    let plan = source(NODES).scenario_with(&settings);
    plan.map_err(|error| error.cause)
}

#[test]
fn a_setting_gives_the_plan_of_the_edited_text() {
    let edited = "
        network = { latency = '7ms', loss = 0.5 }
        [[node]]
        name = 'db'
        count = 3
        memory = '96MiB'
        clock = { offset = '1s' }
        sysctl = { 'net.ipv4.tcp_congestion_control' = 'bbr' }
        [[node]]
        name = 'client'
        memory = '96MiB'
        clock = { offset = '1s' }
        run = 'true'
        env = { Words = '''a \"b\"\n[[node]]''' }
    ";
    let plan = with(&[
        "Network.Latency=7ms",
        "network.loss=0.5",
        "node.1.count=3",
        "node.memory=96MiB",
        "node.clock.offset=1s",
        "node.db.sysctl.net.ipv4.tcp_congestion_control=bbr",
        "node.client.run=true",
        "node.client.env.Words=a \"b\"\n[[node]]",
    ]);
    assert_eq!(plan.unwrap(), source(edited).scenario().unwrap());
}

#[test]
fn a_setting_that_fits_nowhere_is_refused() {
    for (setting, cause) in [
        ("link.loss=1%", "has no [[link]]"),
        ("node=1", "name a key of the node"),
        ("node.clint.memory=1GiB", "there is no [[node]] \"clint\""),
        ("node.3.memory=1GiB", "from 1 to 2"),
        ("node.db.name.first=a", "has no keys of its own"),
        ("network.latncy=1ms", "latency"),
        ("network.latency=5", "with network.latency=5: "),
        ("network..latency=5ms", "words with dots"),
    ] {
        assert_refused(with(&[setting]), cause);
    }
}

#[test]
fn values_are_split_outside_quotes_and_brackets() {
    assert_eq!(
        split_values(r#"1ms, "a,\",b", ['x', 'y]'],{ p = 1, r = 2 },it's,"#),
        [
            "1ms",
            r#""a,\",b""#,
            "['x', 'y]']",
            "{ p = 1, r = 2 }",
            "it's",
            ""
        ]
    );
}

#[test]
fn a_pinned_scenario_finds_its_files_from_anywhere() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("data"), "").unwrap();
    let text = format!("seed = 4\n[chaos]\n{NODES}files = {{ '/data' = 'data' }} # kept");
    let source = Source::new(&folder.path().join("s.toml"), text);
    let plan = Scenario {
        seed: 9,
        ..source.scenario().unwrap()
    };
    let pinned = source.pinned(&plan, None).unwrap();
    assert!(pinned.contains("# kept") && !pinned.contains("chaos"));
    let moved = vtsim_scenario::parse(&pinned, Path::new("/elsewhere/s.toml")).unwrap();
    let chaos = None;
    assert_eq!(moved, Scenario { chaos, ..plan });
}
