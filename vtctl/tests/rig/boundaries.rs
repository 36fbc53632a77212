use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::*;

#[test]
fn nothing_gets_out_of_a_node_but_its_frames_and_its_folder() {
    assert_nothing_else_gets_out("direct");
    assert_nothing_else_gets_out("netfilter");
}

fn assert_nothing_else_gets_out(datapath: &str) {
    // Only the netfilter path has this bridge, which Dom0 could be reached through.
    let script = "ip address add 198.18.255.1/16 dev vtsim0
        echo network cards: $(cat /sys/bus/pci/devices/*/class | grep -c ^0x02) of $(ls /sys/bus/pci/devices | wc -l)
        echo socket: $(stat -c %a /run/vtsim/control.sock)";
    let scenario = r#"
        [network]
        arp = true
        [[node]]
        name = "a"
        run = '''
            ping -c 1 -W 1 198.18.255.1 >/dev/null; echo $?
            ping -c 1 -W 1 b >/dev/null; echo $?
            ln -s ../../../.. /out/up
            mkdir -p /out/$(for _ in $(seq 16); do printf %0250d/ 0; done; printf %070d 0)
            echo kept >/out/z
            printf '\033]0;title\007' >&2
        '''
        [[node]]
        name = "b"
    "#;
    let flags = ["--paused", "--datapath", datapath];
    let mut run = Run::start_with_script(scenario, &flags, script);
    run.wait_for("the script", |run| {
        run.file("rig.log").contains("socket: 600")
    });
    assert_eq!(
        fs::metadata(run.out().join("control.sock")).unwrap().mode() & 0o777,
        0o600
    );
    run.command(&["resume"]);
    run.pass();

    assert!(
        run.file("rig.log").contains("network cards: 0 of 5"),
        "{}",
        run.file("rig.log")
    );
    assert_eq!(run.numbers("a"), [1, 0]);
    assert!(run.out().join("nodes/a/out/up").is_symlink());
    assert_eq!(run.file("nodes/a/out/z"), "kept\n");
    run.assert_printed("was not kept: File name too long");
    assert!(run.summary()["nodes"]["a"]["fault"].is_string());
    assert!(run.file("report.html").contains("was not kept"));
    assert!(run.printed("stderr").contains("title") && !run.printed("stderr").contains('\x1b'));
}

#[test]
fn frames_of_any_kind_cross_unchanged() {
    // With a VLAN tag, for LLDP's address, and a jumbo frame.
    let frames = [
        ("TO020000000099810020648888", 100),
        ("0180c200000e02000000009988cc", 60),
        ("TO0200000000998888", 9014),
    ];
    let to = vtsim_plan::NodeId(1).mac().to_string().replace(':', "");
    let frames = frames.map(|(start, length)| (start.replace("TO", &to), length));
    let sends = frames
        .each_ref()
        .map(|(start, length)| format!("vtsim-probe frame {start} {length}; "))
        .concat();
    let node = |name: &str, run: &str| {
        format!(
            "[[node]]\nname = '{name}'\nprograms = ['vtsim-probe']\nrun = 'ip link set eth0 mtu 9000; {run}'\n"
        )
    };
    let count = "cat /sys/class/net/eth0/statistics/rx_bytes";
    let scenario =
        node("a", &format!("sleep 1; {sends}")) + &node("b", &format!("{count}; sleep 2; {count}"));
    let run = Run::passing(&scenario, &["--pcap"]);

    let received = run.numbers("b");
    assert_eq!(received[1] - received[0], 100 + 60 + 9014);
    let capture = fs::read(run.out().join("nodes/b/eth0.pcap")).unwrap();
    let capture: String = capture.iter().map(|byte| format!("{byte:02x}")).collect();
    for (start, length) in frames {
        assert!(
            capture.contains(&format!("{start:0<0$}", 2 * length)),
            "{start}"
        );
    }
}
