//! What a bundle has, in a root with nothing else but BusyBox.

use std::fs;
use std::process::Command;

use crate::harness::*;

/// Makes the root around the run's folder, and runs vtctl there with no network, as a user who is not root.
const BARE_ROOT: &str = r#"
    bundle=$0
    mkdir bin dev proc tmp 'any where'
    mount --rbind /dev dev
    mount --rbind /proc proc
    mount --bind "$bundle" 'any where'
    cp 'any where/lib/vtsim/rig/busybox' bin/
    ln -s '../any where/bin/vtctl' bin/
    exec unshare --map-user=1000 --map-group=1000 --root=. /bin/busybox env -i PATH=/bin vtctl "$@"
"#;

#[test]
fn an_exported_rig_needs_nothing_and_gives_the_same_bytes() {
    let bundle = tempfile::tempdir().unwrap();
    let export = vtctl()
        .args(["setup", "--export"])
        .arg(bundle.path())
        .status();
    assert!(export.unwrap().success());
    let versions = fs::read_to_string(bundle.path().join("lib/vtsim/rig/versions.txt")).unwrap();
    for package in ["src:xen 4.20.", "src:qemu 10.", "linux-source-6.12 6.12."] {
        assert!(versions.contains(package), "{versions}");
    }
    let in_bare_root = |flags: &[&str]| {
        let mut vtctl = Command::new("unshare");
        vtctl
            .args([
                "--map-root-user",
                "--mount",
                "--net",
                "sh",
                "-ec",
                BARE_ROOT,
            ])
            .arg(bundle.path());
        Run::start_from(vtctl, &example("ping.toml"), flags, &[])
    };

    let mut bare = in_bare_root(&["--frames"]);
    let here = Run::passing(&example("ping.toml"), &["--frames"]);
    bare.pass();
    for file in [
        "frames.csv",
        "nodes/client/stdout",
        "nodes/client/console.log",
        "nodes/server/console.log",
    ] {
        assert!(
            !here.file(file).is_empty() && bare.file(file) == here.file(file),
            "{file}"
        );
    }
    let [ours, theirs] = [&bare, &here].map(|run| {
        let mut summary = run.summary();
        summary["wall_s"].take();
        summary
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours["rig_id"], parts().id().unwrap());

    let mut ranks = in_bare_root(&["--jobs", "2"]);
    assert_eq!(ranks.child.wait().unwrap().code(), Some(3));
    ranks.assert_printed("needs Open MPI 4 or 5, but `mpirun` does not run");
}
