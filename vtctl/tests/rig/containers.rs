//! Nodes from container images, and an imported Compose file.

use std::fs;
use std::path::Path;

use vtsim_test_images::{Compression, Format, Image, Layer, Registry, json};

use crate::harness::*;

/// Prints its arguments, one variable, its user and its folder.
const SHOW: &str = r#"
    #include <stdio.h>
    #include <stdlib.h>
    #include <unistd.h>
    int main(int count, char **words) {
        for (int i = 1; i < count; i++) printf("[%s] ", words[i]);
        printf("%s %d:%d %s\n", getenv("MODE"), getuid(), getgid(), getcwd(0, 0));
    }"#;
/// Version 2 of `security.capability`, with CAP_NET_RAW permitted and effective.
const NET_RAW: [u8; 20] = [1, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

/// It has musl, no shell, and layers that hide parts of each other.
fn image(folder: &Path) -> Image {
    fs::write(folder.join("show.c"), SHOW).unwrap();
    shell(folder, "musl-gcc -o show show.c");
    let loader = "/lib/ld-musl-x86_64.so.1";
    let lower = Layer::new()
        .host_file(&loader[1..], loader)
        .host_file("opt/bin/show", folder.join("show"))
        .file(
            "etc/passwd",
            "root:x:0:0::/root:\napp:x:70:71::/home/app:\n",
        )
        .file("srv/gone", "")
        .file("srv/old/file", "")
        .file("srv/one", "linked\n")
        .owner(70, 71)
        .mode(0o640)
        .xattr("user.colour", "red")
        .hard_link("srv/two", "srv/one")
        .host_file("opt/bin/grep-with-net-raw", "/usr/bin/grep")
        .xattr("security.capability", NET_RAW);
    let upper = Layer::new()
        .whiteout("srv/gone")
        .opaque("srv/old")
        .file("srv/old/new", "");
    Image::new([lower, upper]).config(json!({
        "Entrypoint": ["show", "it's"],
        "Cmd": ["$(a b)"],
        "Env": ["PATH=/opt/bin", "MODE=image"],
        "User": "app",
        "StopSignal": "SIGUSR1",
        "WorkingDir": "/srv",
    }))
}

#[test]
fn images_start_as_they_say_from_files_and_from_a_registry() {
    let folder = tempfile::tempdir().unwrap();
    let (image, path) = (image(folder.path()), |name| folder.path().join(name));
    image.write(Format::LegacyDockerSave, &path("saved.tar"));
    let packed = image.clone().compression(Compression::Zstd);
    let digest = packed.write(Format::OciFolder, &path("oci"));
    let registry = Registry::start();
    let pushed = registry.push(&image, "app:1");
    let scenario = r#"
        [[node]]
        name = "saved"
        image = "FOLDER/saved.tar"
        [[node]]
        name = "pulled"
        image = "docker://REFERENCE"
        user = "0"
        workdir = "/new/folder"
        env = { MODE = "scenario" }
        [[node]]
        name = "oci"
        image = "FOLDER/oci"
        programs = ["getfattr", "grep"]
        run = """
            vt-entrypoint other; echo $HOME $HOSTNAME $(find . | sort)
            echo more >>one; cat two; stat -c '%h %u:%g %a' two
            getfattr --only-values -n user.colour two; echo
            grep-with-net-raw CapEff /proc/self/status
            touch /etc/passwd 2>&1 | grep -o 'Permission denied'
        """
        [[node]]
        name = "docker"
        count = 2
        image = "FOLDER/oci"
        programs = ["tini"]
        env = { VT_PROJECT = "lab", TMPDIR = "/kept" }
        services = ["""vt-container tini -- sh -c '
            trap "echo heard its signal; exit" USR1; echo $PPID $TMPDIR $VT_PROJECT >/proc/1/fd/1; sleep 99 & wait'
        """]
        run = """
            sleep 0.1; vt-exec cat /proc/1/comm /proc/self/cgroup /sys/fs/cgroup/memory.max; vt-exec --root id -u
            ls -d /.dockerenv /dev/mqueue; grep -c ' /dev/mqueue ' /etc/mtab; grep -c 2001: /etc/hosts
            nc -l -p 53 & for name in docker lab-docker-2; do nslookup $name | grep -o '198.*' | sort; done
        """
        [[node]]
        name = "deaf"
        image = "FOLDER/oci"
        services = ["""vt-container sh -c '(trap "echo told; exit" TERM; sleep 99 & wait); echo went on'"""]
        [[node]]
        name = "plain"
        user = "nobody"
        workdir = "/work"
        setup = "id -u >/tmp/setup"
        run = "cat /tmp/setup; id -u; pwd; echo mine >file; cat file >/dev/stdout"
    "#;
    let scenario = scenario
        .replace("FOLDER", folder.path().to_str().unwrap())
        .replace("REFERENCE", &registry.reference("app:1"));
    let run = Run::passing(&scenario, &["--verify"]);
    let service = |node: &str| run.file(&format!("nodes/{node}/services/1.log"));
    assert_eq!(service("saved"), "[it's] [$(a b)] image 70:71 /srv\n");
    let overridden = "[it's] [$(a b)] scenario 0:0 /new/folder\n";
    assert_eq!(service("pulled"), overridden);
    let expected = [
        "[it's] [other] image 70:71 /srv",
        "/home/app oci . ./old ./old/new ./one ./two",
        "linked",
        "more",
        "2 70:71 640",
        "red",
        "CapEff:\t0000000000002000",
        "Permission denied",
    ];
    assert_eq!(Vec::from_iter(run.stdout("oci").lines()), expected);
    assert_eq!(service("docker1"), "1 /kept\nheard its signal\n");
    let inside = "tini\n0::/\nmax\n0\n/.dockerenv\n/dev/mqueue\n1\n0\n";
    let addresses = "198.18.0.4\n198.18.0.5\n198.18.0.5\n";
    assert_eq!(run.stdout("docker1"), format!("{inside}{addresses}"));
    assert_eq!(service("deaf"), "told\n");
    assert_eq!(run.warnings(), [""; 0]);
    assert_eq!(run.stdout("plain"), "0\n65534\n/work\nmine\n");
    let nodes = &run.summary()["nodes"];
    assert_eq!(nodes["oci"]["image_digest"], digest);
    assert_eq!(nodes["pulled"]["image_digest"], pushed);
}

#[test]
fn the_compose_example_is_imported_and_its_volume_outlasts_a_power_cut() {
    let folder = scratch("compose");
    let source = format!("{}/../examples/compose", env!("CARGO_MANIFEST_DIR"));
    let copy = format!("(cd '{source}'; tar -c build-images co* *.conf) | tar -x");
    shell(
        &folder,
        &format!("{copy}; [ web.tar -nt build-images ] || ./build-images"),
    );
    let mut import = vtctl();
    import.args(["import", "compose.yaml"]).current_dir(&folder);
    let output = import.env("GREETING", "Hi").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let scenario = String::from_utf8(output.stdout).unwrap();
    let cut = "[[event]]\nat = '15s'\nnode = 'db'\naction = 'restart'\n";
    let run = Run::passing(&format!("folder = {folder:?}\n{scenario}{cut}"), &[]);
    let visits = |first: u8, second: u8| {
        format!(
            "Hi from web{first}, visitor 1\nHi from web{second}, visitor 2\nHi from web{first}, visitor 3\n"
        )
    };
    let log = run.file("nodes/visitor/services/1.log");
    assert!([visits(1, 2), visits(2, 1)].contains(&log), "{log}");
    assert_eq!(run.warnings(), [""; 0]);
}
