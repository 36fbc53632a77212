//! What vtctl keeps of container images and root tars. Nothing is built or booted.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use vtsim_test_images::{Format, Image, Layer, Registry};

/// The exit status, and both outputs.
fn vtctl(folder: &Path, room_gib: &str, arguments: &[&str]) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_vtctl"))
        .args(arguments)
        .env("VTSIM_CACHE", folder.join("cache"))
        .env("VTSIM_IMAGES_GIB", room_gib)
        .current_dir(folder)
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

/// It has `s.toml`, with one node from an image and one from a root tar.
fn scenario() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let layer = Layer::new().file("etc/data", vec![1; 1 << 20]);
    fs::write(folder.path().join("root.tar"), layer.to_tar()).unwrap();
    Image::new([layer]).write(Format::DockerSave, &folder.path().join("image.tar"));
    let text = "[[node]]\nname = 'a'\nimage = 'image.tar'\nrun = 'true'\n\
        [[node]]\nname = 'b'\nrootfs = 'root.tar'\n";
    fs::write(folder.path().join("s.toml"), text).unwrap();
    folder
}

#[test]
fn images_are_unpacked_once_and_then_listed_and_cleared() {
    let folder = scenario();
    let run = |arguments: &[&str]| {
        let (status, printed) = vtctl(folder.path(), "1", arguments);
        assert_eq!(status, 0, "{printed}");
        printed
    };
    let [first, second] = [(); 2].map(|()| {
        run(&["check", "s.toml"]);
        let files = fs::read_dir(folder.path().join("cache/images")).unwrap();
        let mut inodes = Vec::from_iter(files.map(|file| file.unwrap().metadata().unwrap().ino()));
        inodes.sort();
        inodes
    });
    assert_eq!(first, second);

    let origin = format!("docker://localhost/app:1 sha256:{}", "0".repeat(64));
    let pulled = folder.path().join("cache/pulled/0123456789abcdef");
    fs::create_dir_all(&pulled).unwrap();
    fs::write(pulled.join("origin"), &origin).unwrap();
    let other = folder.path().join("cache/images/holiday.jpg");
    fs::write(&other, "mine").unwrap();
    let printed = run(&["cache"]);
    let rows = Vec::from_iter(printed.lines().map(str::trim));
    assert_eq!(
        rows[..2],
        [&format!("0.0 MiB  {origin}"), "2.0 MiB  unpacked images: 2"]
    );

    assert!(run(&["cache", "--clear"]).starts_with("removed 2.0 MiB"));
    assert!(run(&["cache"]).ends_with("holds nothing\n") && other.exists());
}

#[test]
fn the_room_for_images_is_a_number_and_may_be_none() {
    let folder = scenario();
    let (status, printed) = vtctl(folder.path(), "0", &["check", "s.toml"]);
    assert_eq!(status, 0, "{printed}");
    let (status, printed) = vtctl(folder.path(), "much", &["check", "s.toml"]);
    assert!(
        status == 2 && printed.contains("VTSIM_IMAGES_GIB is \"much\""),
        "{printed}"
    );
    assert!(!folder.path().join("cache").exists());
}

#[test]
fn check_pulls_nothing_and_pull_follows_a_tag_that_has_moved() {
    let (folder, registry) = (tempfile::tempdir().unwrap(), Registry::start());
    let reference = registry.reference("app:1");
    let text = format!("[[node]]\nname = 'a'\nimage = 'docker://{reference}'\nuser = 'app'\n");
    fs::write(folder.path().join("s.toml"), text).unwrap();
    let run = |arguments: &[&str]| vtctl(folder.path(), "1", arguments);
    let push = |passwd: &str| {
        let image = Image::new([Layer::new().file("etc/passwd", passwd)]);
        registry.push(&image, "app:1")
    };

    let (status, printed) = run(&["check", "s.toml"]);
    assert!(status == 0 && printed.contains("not checked"), "{printed}");
    let (status, printed) = run(&["run", "s.toml"]);
    assert!(status == 2 && printed.contains("cannot pull"), "{printed}");

    let first = push("other:x:7:7::/:\n");
    assert!(run(&["pull", "s.toml"]).1.contains(&first));
    let second = push("app:x:7:7::/:\n");
    let (status, printed) = run(&["check", "s.toml"]);
    assert!(
        status == 2 && printed.contains("cannot run as \"app\""),
        "{printed}"
    );
    assert!(run(&["pull", "s.toml"]).1.contains(&second));
    let (status, printed) = run(&["check", "s.toml", "--json"]);
    assert!(status == 0 && printed.contains(&second), "{printed}");
    assert!(printed.contains("has no entry point or command"));
}
