use crate::harness::*;

/// Operation, domain, value and version; then what Xen must say. Domain 2 is the node, at 5 ms,
/// and domain 1 its template.
const BAD_CALLS: [(&str, &str); 14] = [
    ("0 999 0", "NoSuchDomain"),
    ("0 32756 0", "NoSuchDomain"),
    ("0 2 7", "NoSuchVcpu"),
    ("99 2 0", "UnknownOp"),
    ("2 -1 1", "InThePast"),
    ("19 2 1", "InThePast"),
    ("2 -1 -1", "OutOfRange"),
    ("20 2 0", "OutOfRange"),
    ("16 0 0", "WrongState"),
    ("23 0 0", "WrongState"),
    ("29 2 1", "WrongState"),
    ("29 2 999", "NoSuchDomain"),
    ("1 -1 0", "WrongState"),
    ("0 -1 0 77", "and this program speaks 77"),
];

#[test]
fn the_control_call_checks_what_it_is_given() {
    let calls = BAD_CALLS
        .map(|(call, _)| format!("echo \"{call}: $(nsx-call {call})\"\n"))
        .concat();
    let script = format!(
        "vtctl advance 5ms
        {calls}
        xl debug-keys r
        vtctl advance 1s
        sleep 1 # for the daemon to pass the guest's output on
        kill -STOP $(pidof nnc-daemon)
        nsx-call sweep -1 0 1 2 3 32767
        xl list | grep -c Domain-0
        kill -CONT $(pidof nnc-daemon)
        echo Xen is alive"
    );
    // Linux itself keeps a guest's programs from making hypercalls, unless it is told not to.
    let scenario =
        "[[node]]\nname = 'a'\nprograms = ['NSX_CALL']\nkernel_args = 'xen_privcmd.unrestricted=1'
        services = ['nsx-call 2 -1 999999999999']";
    let scenario = scenario.replace("NSX_CALL", parts().nsx_call.to_str().unwrap());
    let mut run = Run::start_with_script(&scenario, &["--paused"], &script);
    run.wait_for("the script", |run| {
        run.file("rig.log").contains("Xen is alive")
    });

    let log = run.file("rig.log");
    for (call, fault) in BAD_CALLS {
        let answer = log
            .lines()
            .find(|line| line.starts_with(&format!("{call}: ")));
        assert!(
            answer.is_some_and(|line| line.contains(fault)),
            "{call}\n{log}"
        );
    }
    assert!(
        log.contains("NSX: SYS-LVT 5000000 ns") && log.contains("NSX: d2v0 joined"),
        "{log}"
    );
    assert!(
        log.contains("paused at 1.005s") && log.contains("swept: "),
        "{log}"
    );
    assert!(
        log.contains("NSX: refused a program that speaks ABI 77"),
        "{log}"
    );
    let guest = run.file("nodes/a/services/1.log");
    assert!(
        guest.contains("Xen did not take the call") && guest.contains("not permitted"),
        "{guest}"
    );
}
