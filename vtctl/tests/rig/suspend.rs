use crate::harness::*;

const SCENARIO: &str = r#"
    [network]
    latency = "25ms"
    [[node]]
    name = "saved"
    programs = ["vtsim-probe"]
    run = """
        until dmesg | grep -q 'Restarting tasks'; do sleep 0.1; done
        sleep 5; vtsim-probe round-trips peer 3
    """
    [[node]]
    name = "peer"
    programs = ["vtsim-probe"]
    services = ["vtsim-probe echo"]
"#;

/// The guest must run to suspend itself, and stays so while xl copies its memory.
const SCRIPT: &str = r#"
    xenstore-write /local/domain/1/control/shutdown ''
    printf 'name = "saved"\nkernel = "/none"\n' >/saved.cfg
    (LIBXL_SAVE_HELPER=$(which libxl-save-helper) xl save -c 1 /dev/null /saved.cfg; touch /saved) &
    until [ -e /saved ]; do vtctl advance 50ms; sleep 1; done
    vtctl resume
"#;

#[test]
fn a_node_goes_on_after_a_cancelled_suspend() {
    // As on a Xen host. On the direct path, xl does not have the nodes' xenstore.
    let flags = ["--paused", "--datapath", "netfilter"];
    let mut run = Run::start_with_script(SCENARIO, &flags, SCRIPT);
    run.pass();
    let round_trips = run.numbers("saved");
    assert_eq!(round_trips.len(), 3);
    for round_trip in round_trips {
        assert_near(round_trip, 50 * MS + 150 * US, 150 * US);
    }
}
