use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use vtsim_plan::{Scenario, Span, Vertex};
use vtsim_scenario::{load, parse_duration};

const NODE: &str = "[[node]]\nname = 'a'\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<Scenario, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.toml");
    std::fs::write(&path, bytes).unwrap();
    load(&path).map_err(|error| format!("{}: {}", error.line.unwrap_or(0), error.cause))
}

#[test]
fn defaults_are_filled_in() {
    let plan = read(NODE).unwrap();
    assert_eq!(
        (plan.seed, plan.arp, plan.stop.as_nanos()),
        (1, false, 3_600_000_000_000)
    );
    assert_eq!(plan.start_date, Span::from_secs(946_684_800));
    assert_eq!((plan.nodes[0].index, plan.groups[0].memory_mib), (1, None));
    assert_eq!(plan.network.mesh.unwrap().latency, Span::from_millis(1));
}

#[test]
fn groups_expand_and_links_take_the_default() {
    let plan = read(format!(
        "[network]\nlatency = '7ms'\n{NODE}count = 2\nprograms = ['sh']\nenv = {{ N = 5 }}\n\
         [[node]]\nname = 'b'\n[[link]]\nbetween = ['a2', 'b']"
    ))
    .unwrap();
    let nodes: Vec<_> = plan
        .nodes_with_ids()
        .map(|(id, node)| (&*node.name, node.index, plan.group_of(id).image))
        .collect();
    assert_eq!(nodes, [("a1", 1, 0), ("a2", 2, 0), ("b", 1, 1)]);
    assert_eq!(plan.nodes[1].env["N"], "5");
    let link = &plan.network.links[0];
    assert_eq!(link.between, [Vertex(1), Vertex(2)]);
    assert_eq!(
        link.directions[1].as_ref().unwrap().latency,
        Span::from_millis(7)
    );
}

#[test]
fn durations_are_exact_in_every_spelling() {
    for (text, nanos) in [
        ("0", 0),
        ("10 ms", 10_000_000),
        ("1.5s", 1_500_000_000),
        (".1S", 100_000_000),
        ("100µs", 100_000),
        ("100μs", 100_000),
        ("100us", 100_000),
        ("2min", 120_000_000_000),
        ("86399.999999999 seconds", 86_399_999_999_999),
    ] {
        assert_eq!(parse_duration(text), Ok(Span::from_nanos(nanos)), "{text}");
    }
    for text in [
        "", "5", "ms", "-1s", "1,5s", "1.2.3s", "0.1ns", "1h30m", "1e3s", "3651d",
    ] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}

#[test]
fn dates_are_in_utc_unless_they_say_otherwise() {
    for date in [
        "2000-01-02",
        "2000-01-02T00:00:00",
        "2000-01-02T02:00:00+02:00",
        "'2000-01-02T00:00:00Z'",
    ] {
        let plan = read(format!("start_date = {date}\n{NODE}")).unwrap();
        assert_eq!(plan.start_date, Span::from_secs(946_771_200), "{date}");
    }
}

#[test]
fn mistakes_name_their_line_and_cause() {
    for (rest, message) in [
        (
            "runn = 'x'",
            "3: unknown key \"runn\"; did you mean \"run\"?",
        ),
        ("rank = -1", "3: rank -1 must be"),
        ("rootfs = 'x'", "3: cannot read"),
        (
            "files = { etc = '.' }",
            "3: \"etc\" is the path in the node",
        ),
        ("run = 5", "3: run 5 must be text"),
        ("start = 5ms", "3: "),
        (
            "start = '2h'",
            "3: start \"2h\" is not before the scenario's stop",
        ),
        (
            "count = 0",
            "3: count 0 must be a whole number from 1 to 10000",
        ),
        (
            "count = 10000\n[[node]]\nname = 'b'",
            "5: there are over 10000 nodes",
        ),
        ("dilation = 0", "3: dilation 0 must be from 0.01 to 10000"),
        (
            "[scheduler]\npolicy = 'fair'",
            "4: policy \"fair\" must be one of exact, sfs, sts, psx",
        ),
        (
            "[[event]]\nat = '1s'\nnode = 'a'",
            "3: this event has neither",
        ),
        ("expect = 1", "3: expect 1 needs a run"),
        ("memory = '8MiB'", "3: memory \"8MiB\" must be from 48MiB"),
        ("services = 'x'", "3: services \"x\" must be a list"),
        (
            "programs = ['no-such-program']",
            "3: program \"no-such-program\" is not on",
        ),
        ("env = { 'A=B' = 'c' }", "3: \"A=B\" cannot name a variable"),
        ("[[node]]\nname = 'A'", "4: there are two nodes named \"A\""),
        (
            "[[node]]\nname = '../b'",
            "4: name \"../b\" must be a host name",
        ),
        ("[[node]]\nrun = 'x'", "3: this node has no name"),
        ("[link]", "3: write each link as [[link]]"),
        (
            "[[link]]\nbetween = ['a', 'aa']",
            "4: there is no node or switch \"aa\"; did you mean \"a\"?",
        ),
        (
            "[[link]]\nbetween = ['a', 'a']",
            "4: between joins a to itself",
        ),
    ] {
        let error = read(format!("{NODE}{rest}")).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
    assert!(read("").unwrap_err().contains("no nodes"));
}

#[test]
fn every_example_is_valid() {
    let examples =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples")).unwrap();
    let scenarios = examples
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some("toml".as_ref()));
    let plans: Vec<Scenario> = scenarios.map(|path| load(&path).unwrap()).collect();
    assert!(!plans.is_empty());
    for plan in plans {
        assert!(plan.notes.is_empty(), "{:?}", plan.notes);
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_printed_span_reads_back(nanos in 0..315_360_000_000_000_000_u64) {
        let span = Span::from_nanos(nanos);
        prop_assert_eq!(parse_duration(&span.to_string()), Ok(span));
    }
}

#[test]
fn a_group_is_its_section_and_not_a_guess_from_names() {
    let sections = [
        "name = 'db'\ncount = 1",
        "name = 'web1'",
        "name = 'web2'",
        "name = 'n1'\ncount = 2",
    ];
    let plan = read(sections.map(|keys| format!("[[node]]\n{keys}\n")).concat()).unwrap();
    let groups = Vec::from_iter(plan.nodes_with_ids().map(|(id, _)| plan.group_name(id)));
    assert_eq!(groups, ["db", "web1", "web2", "n1", "n1"]);
}
