use crate::harness::*;

/// One node computes while another sleeps between pings. Both then print their clocks.
fn run_under(policy: &str) -> (i64, i64) {
    let mut run = Run::start(
        &format!(
            r#"
            [scheduler]
            policy = "{policy}"
            tick = "200us"
            [[node]]
            name = "busy"
            programs = ["vtsim-probe"]
            dilation = 0.25
            run = """
                for round in $(seq 20); do vtsim-probe spin 10; ping -c 1 idle; done >/dev/null
                vtsim-probe date; nc idle 7
            """
            [[node]]
            name = "idle"
            programs = ["vtsim-probe"]
            services = ["nc -l -p 7 -e vtsim-probe date"]
            "#
        ),
        &[],
    );
    run.finish(0, "passed");
    let [busy, idle] = run.numbers("busy")[..] else {
        panic!("{}", run.stdout("busy"))
    };
    ((busy - idle).abs(), run.number("/max_spread_ns"))
}

#[test]
fn clocks_spread_under_sfs() {
    let (seen_inside, spread) = run_under("sfs");
    assert!(
        seen_inside > 100 * MS && spread > 100 * MS,
        "{seen_inside} {spread}"
    );
}

#[test]
fn clocks_stay_together_under_sts_and_exact() {
    for policy in ["sts", "exact"] {
        // What is seen inside includes a connection and the start of two programs.
        let (seen_inside, spread) = run_under(policy);
        assert!(seen_inside < 20 * MS, "{policy}: {seen_inside}");
        // Three vCPUs' ticks between two pulls, and one turn.
        assert!(spread <= 4 * 200 * US, "{policy}: {spread}");
    }
}
