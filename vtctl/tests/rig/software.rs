use std::fs;
use std::path::Path;

use crate::harness::*;

#[test]
fn scripts_files_out_and_exec() {
    let scenario = r#"
        [[node]]
        name = "a"
        memory = "96MiB"
        programs = ["./tool.py", "./ping"]
        files = { "/data" = "my data", "/etc/" = "my data/one.txt" }
        run = """
            tool.py; ping; cat /data/deep/two.txt /etc/one.txt
            grep SigBlk /proc/self/status; cat /proc/self/timerslack_ns
            mkdir -p '/out/a b/empty'; ln -s /etc/passwd /out/link
            head -c 12000000 /dev/urandom >'/out/a b/large'; sha256sum <'/out/a b/large' >/out/sum
            sleep 5
        """
    "#;
    let files: [(&str, &[u8]); 4] = [
        ("tool.py", b"#!/usr/bin/env python3\nimport decimal, json, sqlite3, ssl\nprint(json.dumps([str(decimal.Decimal(1) / 8)]))\n"),
        ("ping", b"#!/bin/bash\nwords=(not busybox); echo \"${words[@]}\"\n"),
        ("my data/one.txt", b"one\n"),
        ("my data/deep/two.txt", b"two\n"),
    ];
    let mut run = Run::start_with_files(scenario, &["--paused"], &files);
    let exec = |words: &[&str]| {
        vtctl()
            .args(["exec", "a", "--run"])
            .arg(run.out())
            .arg("--")
            .args(words)
            .output()
            .unwrap()
    };
    let output = exec(&[
        "sh",
        "-c",
        "printf '%s\\0' \"$1\"; echo $VT_NODE >&2; exit 9",
        "sh",
        "$(a b)",
    ]);
    assert_eq!(
        (output.status.code(), &output.stdout[..], &output.stderr[..]),
        (Some(9), &b"$(a b)\0"[..], &b"a\n"[..])
    );
    assert_eq!(exec(&["no-such-program"]).status.code(), Some(127));
    assert!(exec(&["sleep", "1"]).status.success());
    assert!(run.command(&["pause"]).starts_with("paused at 1."));
    run.command(&["resume"]);
    run.pass();

    assert_eq!(
        run.stdout("a"),
        "[\"0.125\"]\nnot busybox\ntwo\none\nSigBlk:\t0000000000000000\n50000\n"
    );
    let out = run.out().join("nodes/a/out");
    shell(
        &out,
        "sha256sum <'a b/large' | cmp - sum; test -d 'a b/empty'",
    );
    assert_eq!(
        fs::read_link(out.join("link")).unwrap(),
        Path::new("/etc/passwd")
    );
}

/// Debian's kernel as it is shipped, with two of its modules packed as Ubuntu's are.
fn repack_with_zstd(folder: &Path) {
    shell(
        folder,
        r#"rm -rf zstd; mkdir zstd; cp vmlinuz zstd; to=$PWD/zstd; cd kernel; [ -d lib ] || cd usr
        find lib -name 'xen-*.ko*' -exec cp --parents -t "$to" {} +
        find "$to" -name '*.xz' -exec xz -d {} +
        find "$to" '(' -name xen-netfront.ko -o -name xen-gntalloc.ko ')' -exec zstd -q --rm {} +"#,
    );
}

pub static ROOTS: SharedRun = SharedRun::new(|| {
    let folder = scratch("debian");
    shell(
        &folder,
        r#"[ -e root.tar.gz ] || {
            # Extracting runs no package's scripts, so it needs no chroot, with or without root.
            mmdebstrap --variant=extract --mode=chrootless --skip=check/chrootless \
                --include=dash,coreutils,base-files bookworm new.tar.gz
            mv new.tar.gz root.tar.gz
        }
        [ -e vmlinuz ] || {
            apt-get download "$(apt-cache depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2; exit }')"
            dpkg-deb -x linux-image-*.deb kernel; ln -s kernel/boot/vmlinuz-* vmlinuz
        }
        rm -rf bare; mkdir -p bare/etc bare/links; echo bare >bare/etc/motd
        head -c 1000000 /dev/zero >bare/links/0; chmod 4755 bare/links/0
        for n in $(seq 400); do ln bare/links/0 bare/links/$n; done
        tar -C bare -c . etc/motd | zstd >bare.tar.zst"#,
    );
    repack_with_zstd(&folder);
    let scenario = r#"
        [network]
        latency = "25ms"
        [[node]]
        name = "debian"
        rootfs = "FOLDER/root.tar.gz"
        run = "cut -d . -f 1 /etc/debian_version; ls --version | grep -o GNU.coreutils; ping -c 2 stock >&2"
        [[node]]
        name = "bare"
        rootfs = "FOLDER/bare"
        files = { "/links/0" = "FOLDER/bare/etc/motd" }
        programs = ["vtsim-probe"]
        run = """
            cat /etc/motd /links/0; vtsim-probe date >&2
            echo >>/links/1; stat -c '%h %s %a' /links/400
        """
        [[node]]
        name = "stock"
        kernel = "FOLDER/zstd/vmlinuz"
        rootfs = "FOLDER/bare.tar.zst"
        run = """
            uname -v; (cat /etc/motd; stat -c '%h %s %a' /links/400) >&2; sleep 100; date +%T
            cp /proc/meminfo /proc/sys/net/ipv4/tcp_wmem /out
        """
        [[link]]
        between = ["debian", "stock"]
        [[event]]
        at = "50s"
        link = ["debian", "stock"]
        up = false
    "#;
    Run::passing(&scenario.replace("FOLDER", folder.to_str().unwrap()), &[])
});

#[test]
fn a_kernel_without_our_driver_is_named_with_what_it_missed() {
    ROOTS.assert_printed(
        "stock: warning: its kernel lacks vtsim's driver, and its card has no carrier to lose",
    );
}

#[test]
fn a_debian_root_runs_its_own_programs() {
    let run = &*ROOTS;
    assert_eq!(run.stdout("debian"), "12\nGNU coreutils\n");
    assert_near(
        ping_times(&run.file("nodes/debian/stderr"))[1],
        50 * MS + 150 * US,
        150 * US,
    );
}

#[test]
fn a_bare_folder_keeps_its_hard_links_and_takes_files_and_programs() {
    let run = &*ROOTS;
    assert_eq!(run.stdout("bare"), "bare\nbare\n400 1000001 4755\n");
    assert!(run.file("nodes/bare/stderr").starts_with("946684800"));
}

#[test]
fn a_compressed_tar_keeps_its_hard_links() {
    let run = &*ROOTS;
    assert_eq!(run.file("nodes/stock/stderr"), "bare\n401 1000000 4755\n");
}

#[test]
fn debians_kernel_has_a_servers_buffers_and_memory_to_spare() {
    let run = &*ROOTS;
    assert!(
        run.file("nodes/stock/out/tcp_wmem")
            .ends_with("\t4194304\n")
    );
    let memory = run.file("nodes/stock/out/meminfo");
    let mut words = memory.split_whitespace();
    words.find(|word| *word == "MemAvailable:");
    assert!(
        words.next().unwrap().parse::<u64>().unwrap() > 30 << 10,
        "{memory}"
    );
}

#[test]
fn debians_kernel_boots_with_zstd_modules_and_keeps_virtual_time() {
    let run = &*ROOTS;
    assert!(
        run.stdout("stock").contains("Debian") && run.stdout("stock").ends_with("00:01:40\n"),
        "{}",
        run.stdout("stock")
    );
}

#[test]
fn programs_of_either_c_library_run_beside_the_static_busybox() {
    let folder = tempfile::tempdir().unwrap();
    shell(
        folder.path(),
        r#"echo 'int puts(const char *); int main() { puts(NAME); return 0; }' >main.c
        cc -DNAME='"gnu"' -o gnu main.c; musl-gcc -DNAME='"musl"' -o musl main.c"#,
    );
    let scenario = r#"
        [[node]]
        name = "a"
        programs = ["FOLDER/gnu", "FOLDER/musl"]
        run = "gnu; musl"
        [[node]]
        name = "b"
        files = { "/tool" = "FOLDER/gnu" }
        run = "/tool"
    "#;
    let scenario = scenario.replace("FOLDER", folder.path().to_str().unwrap());
    let run = Run::passing(&scenario, &[]);
    assert_eq!([run.stdout("a"), run.stdout("b")], ["gnu\nmusl\n", "gnu\n"]);
}

#[test]
fn the_starter_scenario_runs_and_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let init = || {
        vtctl()
            .arg("init")
            .current_dir(&folder)
            .output()
            .unwrap()
            .status
            .code()
    };
    assert_eq!([init(), init()], [Some(0), Some(2)]);
    let run = Run::passing(
        &fs::read_to_string(folder.path().join("scenario.toml")).unwrap(),
        &[],
    );
    assert_eq!(run.file("nodes/client/out/index.html"), "hello\n");
}

#[test]
fn an_empty_root_and_a_tar_with_no_end_run_with_warnings() {
    let folder = tempfile::tempdir().unwrap();
    shell(
        folder.path(),
        "mkdir empty; echo hello >motd; tar -c motd | head -c 1024 >open.tar",
    );
    let scenario = r#"
        [[node]]
        name = "a"
        rootfs = "FOLDER/empty"
        files = { "/motd" = "FOLDER/motd" }
        run = "cat /motd"
        [[node]]
        name = "b"
        rootfs = "FOLDER/open.tar"
        run = "cat /motd"
    "#;
    let scenario = scenario.replace("FOLDER", folder.path().to_str().unwrap());
    let run = Run::passing(&scenario, &[]);
    assert_eq!([run.stdout("a"), run.stdout("b")], ["hello\n"; 2]);
    let warnings = run.warnings();
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("empty is empty"), "{warnings:?}");
    assert!(warnings[1].contains("may be cut off"), "{warnings:?}");
}
