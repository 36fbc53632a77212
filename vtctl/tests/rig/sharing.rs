//! Nodes that are clones, and share their pages.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::*;

#[test]
fn three_hundred_clones_are_light_and_have_their_own_secrets() {
    let mut unsaved = vtctl();
    unsaved.env("VTSIM_SAVED_GIB", "0");
    let mut run = Run::start_from(unsaved, &lab("crowd.toml"), &["--paused"], &[]);
    let qemu = run.child_called("qemu");
    run.wait_for("the socket", |run| run.out().join("control.sock").exists());
    run.command(&["advance", "--to", "1s"]);
    let status = fs::read_to_string(format!("/proc/{qemu}/status")).unwrap();
    let (_, peak) = status.split_once("VmHWM:").unwrap();
    let peak_kib: u64 = peak.split_whitespace().next().unwrap().parse().unwrap();
    // A node that shared nothing would take 40 MiB.
    assert!(peak_kib < 300 * 6 * 1024, "{peak_kib} KiB");
    run.command(&["resume"]);
    run.pass();
    assert_eq!(run.number("/frames/sent"), 2 * 301);
    assert_eq!(run.number("/frames/delivered"), 2 * 301);

    let routers: String = (1..=4).map(|n| run.stdout(&format!("router{n}"))).collect();
    let drawn = |place: usize| routers.lines().skip(place).step_by(3).map(String::from);
    let others = (1..=296).map(|n| run.stdout(&format!("n{n}")).trim().into());
    let boot_ids = BTreeSet::from_iter(drawn(0).chain(others));
    assert_eq!(boot_ids.len(), 301);
    assert_eq!(BTreeSet::from_iter(drawn(1)).len(), 5, "{routers}");
    // There are only 1,024 buckets, so two may be the same.
    assert!(BTreeSet::from_iter(drawn(2)).len() >= 4, "{routers}");
    assert_eq!(
        run.left("router4", "neighbours").trim(),
        "2001:2::128 dev eth0 lladdr 00:16:3e:00:01:28 PERMANENT"
    );
    let boots = |node: &str| {
        let console = run.file(&format!("nodes/{node}/console.log"));
        console.matches("Linux version").count()
    };
    assert_eq!(["n1", "n296", "router1", "router4"].map(boots), [1, 1, 1, 2]);
}

const SCRIBBLING: &str = r#"
    [[node]]
    name = "n"
    count = 3
    vcpus = 2
    programs = ["vtsim-probe"]
    services = ["vtsim-probe echo", "vtsim-probe round-trips n$((VT_INDEX % 3 + 1)) 300; sleep 1h"]
    run = "vtsim-probe rewrite 20 | md5sum; vtsim-probe scribble 20 3"
"#;

#[test]
fn no_write_to_a_shared_page_shows_elsewhere_and_sharing_changes_no_byte() {
    let mut runs = ["", "shared-pages"].map(|untuned| {
        let mut vtctl = vtctl();
        vtctl.env("VTSIM_UNTUNED", untuned);
        Run::start_from(vtctl, SCRIBBLING, &["--frames", "--pcap"], &[])
    });
    runs.iter_mut().for_each(Run::pass);
    let marks = (1..=3).map(|n| runs[0].stdout(&format!("n{n}")));
    let marks = marks.collect::<String>();
    assert_eq!(BTreeSet::from_iter(marks.lines()).len(), 1 + 3 * 3, "{marks}");
    crate::rewind::assert_same_files(&runs[0].out(), &runs[1].out());
}
