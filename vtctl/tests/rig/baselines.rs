use crate::harness::*;

const SCENARIO: &str = r#"
    [network]
    latency = "25ms"
    [[node]]
    name = "server"
    [[node]]
    name = "client"
    programs = ["vtsim-probe"]
    start = "1s"
    run = "vtsim-probe date >&2; ping -c 5 -w 5 server; sleep 1"
    [[node]]
    name = "busy"
    count = 2
    programs = ["vtsim-probe"]
    start = "7s"
    run = "vtsim-probe spin 200"
    [[node]]
    name = "alone"
    programs = ["vtsim-probe"]
    start = "8s"
    run = "vtsim-probe spin 200"
    [[event]]
    at = "2500ms"
    link = ["client", "server"]
    latency = "5ms"
    [[event]]
    at = "3500ms"
    node = "server"
    action = "freeze"
    [[event]]
    at = "4500ms"
    node = "server"
    action = "thaw"
"#;

#[test]
fn xens_schedulers_run_the_same_links_in_ordinary_time() {
    for scheduler in ["credit", "credit2"] {
        let mut run = Run::start(SCENARIO, &["--scheduler", scheduler]);
        run.finish(0, "passed");
        assert_eq!(run.summary()["scheduler"], scheduler);
        assert!(run.file("rig.log").contains(&format!("({scheduler})")));

        let date: i64 = run.file("nodes/client/stderr").trim().parse().unwrap();
        assert_near(date - 946_684_801 * S, 10 * MS, 10 * MS);
        assert_eq!(ping_replies(&run.stdout("client")), [0, 1, 2, 4]);
        for (time, links) in ping_times(&run.stdout("client"))
            .into_iter()
            .zip([50, 50, 10, 10])
        {
            assert_near(time - links * MS, MS, MS);
        }
        assert_eq!(run.number("/frames/dropped/down"), 1);
        // In virtual time the two that share the CPU would not notice each other.
        assert!(run.numbers("busy1")[0] > run.numbers("alone")[0] * 3 / 2);
    }
}
