//! Nodes that are clones, and share their pages.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use nix::unistd::Pid;

use crate::harness::*;

/// 0 once the process has ended.
fn kib_of(process: Pid, count: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let rest = status.split_once(count).map_or("0", |(_, rest)| rest);
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn three_hundred_clones_are_light_and_have_their_own_secrets() {
    let mut unsaved = vtctl();
    unsaved.env("VTSIM_SAVED_GIB", "0");
    let mut run = Run::start_from(unsaved, &lab("crowd.toml"), &["--paused"], &[]);
    let qemu = run.child_called("qemu");
    run.wait_for("the socket", |run| run.out().join("control.sock").exists());
    run.command(&["advance", "--to", "1s"]);
    let peak_kib = kib_of(qemu, "VmHWM:");
    // A node that shared nothing would take 40 MiB.
    assert!((1..300 * 6 * 1024).contains(&peak_kib), "{peak_kib} KiB");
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
    assert_eq!(
        ["n1", "n296", "router1", "router4"].map(boots),
        [1, 1, 1, 2]
    );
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
    assert_eq!(
        BTreeSet::from_iter(marks.lines()).len(),
        1 + 3 * 3,
        "{marks}"
    );
    assert_same_files(&runs[0].out(), &runs[1].out());
}

/// Only root can make a cgroup, so the test keeps the files of one, with what QEMU really takes.
#[test]
fn a_run_that_outgrows_its_cgroup_exits_3_with_its_results_and_both_numbers() {
    let cgroup = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: u64| {
        let new = cgroup.path().join("new");
        fs::write(&new, bytes.to_string()).unwrap();
        fs::rename(new, cgroup.path().join(name)).unwrap();
    };
    write("memory.max", 480 << 20);
    write("memory.current", 0);
    let mut command = Command::new("unshare");
    let script = r#"mount --bind "$0" /sys/fs/cgroup && exec "$@""#;
    command.args(["-rm", "sh", "-c", script]).arg(cgroup.path());
    command.arg(env!("CARGO_BIN_EXE_vtctl"));
    let greedy = "[[node]]\nname = 'a'\nmemory = '2GiB'\n\
                  run = 'echo so far; head -c 600000000 /dev/urandom >/tmp/noise'";
    let mut run = Run::start_from(command, greedy, &[], &[]);
    run.wait_for("output", |run| run.stdout("a") == "so far\n");
    let qemu = run.child_called("qemu");
    run.wait_for("the end", |run| {
        write("memory.current", kib_of(qemu, "VmRSS:") << 10);
        run.child.try_wait().unwrap().is_some()
    });
    run.finish(3, "error");
    run.assert_printed("the run is out of memory: it takes 4");
    run.assert_printed("MiB, and its cgroup has 480 MiB");
    assert_eq!(run.stdout("a"), "so far\n");
}
