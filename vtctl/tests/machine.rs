//! What vtctl says about a machine that cannot build a rig, and about its cache. Nothing is built.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

const VTCTL: &str = env!("CARGO_BIN_EXE_vtctl");

/// The exit status, and both outputs.
fn run(command: &mut Command, cache: &Path) -> (i32, String) {
    let output = command.env("VTSIM_CACHE", cache).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

#[test]
fn a_tool_that_is_there_but_does_not_work_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for (name, script) in [("tar", "exit 1"), ("cargo", "echo 'cargo 1.85.0 (d73d2c)'")] {
        let tool = folder.path().join(name);
        fs::write(&tool, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::set_permissions(tool, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let path = format!("{}:/usr/bin:/bin", folder.path().display());
    let vtctl = |word| {
        run(
            Command::new(VTCTL).arg(word).env("PATH", &path),
            folder.path(),
        )
    };

    let (status, printed) = vtctl("doctor");
    assert_eq!(status, 1);
    for text in [
        "apt-get install tar\n",
        "cargo is version 1.85.0",
        "ok       build root",
    ] {
        assert!(printed.contains(text), "{printed}");
    }
    let (status, printed) = vtctl("setup");
    assert!(
        status == 3 && printed.contains("apt-get install tar"),
        "{printed}"
    );
}

#[test]
fn a_user_without_user_namespaces_is_told_what_to_do() {
    // The limit holds only under this test's own namespace. Becoming user 1000 uses it up.
    let script = "echo 1 >/proc/sys/user/max_user_namespaces
        exec unshare --map-user=1000 --map-group=1000 \"$0\" setup";
    let mut vtctl = Command::new("unshare");
    vtctl.args(["--map-root-user", "--net", "sh", "-ec", script, VTCTL]);
    let (status, printed) = run(&mut vtctl, tempfile::tempdir().unwrap().path());
    assert_eq!(status, 3);
    assert!(
        printed.contains("cannot make a user namespace") && printed.contains("run as root"),
        "{printed}"
    );
}

#[test]
fn a_failed_download_is_named_and_clearing_the_cache_spares_other_files() {
    let folder = tempfile::tempdir().unwrap();
    let vtctl = |arguments: &[&str]| {
        let mut vtctl = Command::new(VTCTL);
        for variable in ["VTSIM_DEBIAN_MIRROR", "VTSIM_DEBIAN_SECURITY_MIRROR"] {
            vtctl.env(variable, "file:/no/such/mirror");
        }
        run(vtctl.args(arguments), folder.path())
    };
    let write = |name: &str, bytes: usize| {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, vec![1; bytes]).unwrap();
    };
    let others = ["notes-0123456789abcdef/text", "saved/thesis", "letter"];
    for name in others {
        write(name, 1);
    }
    assert!(vtctl(&["cache"]).1.ends_with("holds nothing\n"));

    let (status, printed) = vtctl(&["setup"]);
    assert_eq!(status, 3);
    assert!(
        printed.contains("failed at \"step 1 of 7: fetching")
            && printed.contains("/no/such/mirror"),
        "{printed}"
    );

    write("xen-0123456789abcdef/.seal", 3 << 20);
    write("saved/0123456789abcdef", 2 << 20);
    let (status, printed) = vtctl(&["cache"]);
    let rows: Vec<&str> = printed.lines().map(str::trim).collect();
    assert_eq!((status, rows.len()), (0, 4), "{printed}");
    assert_eq!(
        rows[..2],
        ["3.0 MiB  xen-0123456789abcdef", "2.0 MiB  saved rigs: 1"]
    );
    assert!(rows[2].ends_with("build roots and logs"), "{printed}");

    let (total, place) = rows[3].split_once("  in ").unwrap();
    assert_eq!(
        vtctl(&["cache", "--clear"]).1,
        format!("removed {total} from {place}\n")
    );
    assert!(vtctl(&["cache"]).1.ends_with("holds nothing\n"));
    assert!(others.iter().all(|name| folder.path().join(name).exists()));
}
