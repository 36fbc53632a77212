use std::collections::BTreeSet;

use crate::harness::*;

const SCENARIO: &str = r#"
    [[node]]
    name = "n"
    count = 2
    vcpus = 2
    programs = ["vtsim-probe"]
    services = ["httpd -f -h /bin"]
    run = """
        head -c 16 /dev/urandom | md5sum
        echo $RANDOM $RANDOM; echo $(seq 20 | shuf)
        sleep 0.1
        wget -q -O - http://n$((3 - VT_INDEX))/busybox | md5sum
        vtsim-probe hop 3; vtsim-probe date; sleep 0.1
    """
"#;

#[test]
fn a_seed_repeats_and_another_does_not() {
    // Side by side, so that each is the other's load.
    let mut runs = [
        Run::start(SCENARIO, &["--verify"]),
        Run::start(SCENARIO, &["--seed", "2"]),
    ];
    runs.iter_mut().for_each(Run::pass);
    assert!(
        runs[0]
            .printed("stdout")
            .contains("a second run was identical")
    );
    assert!(runs[0].frames().len() > 1000);
    let outputs = runs
        .iter()
        .flat_map(|run| ["n1", "n2"].map(|node| run.stdout(node)));
    let draws = |text: String| Vec::from_iter(text.lines().take(3).map(String::from));
    assert_eq!(BTreeSet::from_iter(outputs.flat_map(draws)).len(), 3 * 4);

    // From another folder, captured instead of verified, and from a boot of its own.
    let mut unsaved = vtctl();
    unsaved.env("VTSIM_SAVED_GIB", "0");
    let mut again = Run::start_from(unsaved, SCENARIO, &["--frames", "--pcap"], &[]);
    again.pass();
    for file in [
        "frames.csv",
        "nodes/n1/stdout",
        "nodes/n2/stdout",
        "nodes/n2/console.log",
    ] {
        assert!(again.file(file) == runs[0].file(file), "{file}");
    }
}

#[test]
fn verify_names_the_first_difference() {
    let mut run = Run::start(
        "[[node]]\nname = 'a'\nrun = 'true'",
        &["--verify", "--rig", "fast"],
    );
    run.finish(1, "passed");
    assert!(run.summary()["rig_id"].is_null());
    assert!(
        run.printed("stderr")
            .contains("differ first at nodes/a/console.log:"),
        "{}",
        run.printed("stderr")
    );
}
