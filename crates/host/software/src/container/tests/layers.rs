use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

fn layer() -> Layer {
    Layer::new()
}

fn root_of<const N: usize>(layers: [Layer; N]) -> Archive {
    read_image(&Image::new(layers)).unwrap().root
}

#[test]
fn whiteouts_hide_only_what_is_below_them() {
    let lower = || layer().file("d/a", "1").file("d/e/b", "2").file("d-x", "3");
    for (upper, expected) in [
        (layer().whiteout("d/a"), "d/ d/e/ d/e/b=2 d-x=3"),
        (layer().whiteout("d").whiteout("no/such"), "d-x=3"),
        (layer().opaque("d"), "d/ d-x=3"),
        (layer().opaque("").file("n", "4"), "n=4"),
        (
            layer().file("d/e/n", "4").opaque("d"),
            "d/ d/e/ d/e/n=4 d-x=3",
        ),
        (
            layer().opaque("d").file("d/e/n", "4"),
            "d/ d/e/ d/e/n=4 d-x=3",
        ),
        (layer().file("d/n", "4").whiteout("d"), "d/ d/n=4 d-x=3"),
        (
            layer().file("d-x", "4").whiteout("d-x").whiteout("./d"),
            "d-x=4",
        ),
        (layer().device("d"), "d-x=3"),
    ] {
        assert_eq!(listing(&root_of([lower(), upper])), expected);
    }
}

#[test]
fn an_upper_entry_replaces_a_lower_one_of_any_kind() {
    let lower = || layer().file("usr/a", "1").symlink("bin", "usr");
    for (upper, expected) in [
        (
            layer().folder("bin").file("bin/b", "2"),
            "bin/ bin/b=2 usr/ usr/a=1",
        ),
        (
            layer().folder("bin").opaque("bin").whiteout("bin/a"),
            "bin/ usr/ usr/a=1",
        ),
        (layer().file("bin/b", "2"), "bin->usr usr/ usr/a=1 usr/b=2"),
        (layer().file("bin", "2"), "bin=2 usr/ usr/a=1"),
        (layer().whiteout("bin"), "usr/ usr/a=1"),
        (layer().symlink("usr", "x"), "bin->usr usr->x"),
        (
            layer().file("usr/a/b", "2"),
            "bin->usr usr/ usr/a/ usr/a/b=2",
        ),
    ] {
        assert_eq!(listing(&root_of([lower(), upper])), expected);
    }
}

#[test]
fn a_folder_takes_the_attributes_of_the_last_layer_that_lists_it() {
    let private = |layer: Layer, path| {
        layer
            .folder(path)
            .mode(0o700)
            .owner(1, 2)
            .xattr("user.a", "")
    };
    let root = root_of([
        private(private(layer(), "listed"), "implied").file("listed/a", ""),
        layer()
            .folder("listed/")
            .mode(0o1777)
            .owner(3, 4)
            .modified(9)
            .file("implied/b", ""),
    ]);
    let attributes = |path| {
        let entry = root.get(path).unwrap();
        (entry.mode, entry.owner, entry.modified, entry.xattrs.len())
    };
    assert_eq!(attributes("listed"), (0o1777, (3, 4), 9, 0));
    assert_eq!(attributes("implied"), (0o700, (1, 2), 0, 1));
    assert!(root.has("listed/a"));
}

#[test]
fn hard_links_reach_into_lower_layers() {
    let lower = || layer().file("a", "1").hard_link("b", "a");
    for (upper, expected) in [
        (layer().hard_link("c", "/a"), "a=1 b==a c==a"),
        (layer().file("a", "2").hard_link("c", "./a"), "a=2 b=1 c==a"),
        (layer().whiteout("a").hard_link("c", "a"), "b=1 c==b"),
        (
            layer()
                .folder(".wh..wh.plnk")
                .file(".wh..wh.plnk/7", "2")
                .hard_link("c", ".wh..wh.plnk/7"),
            "a=1 b==a c=2",
        ),
    ] {
        assert_eq!(listing(&root_of([lower(), upper])), expected);
    }
    let again = root_of([lower(), layer().hard_link("c", "a"), lower()]);
    assert_eq!(listing(&again), "a=1 b==a c=1");
}

#[test]
fn nothing_in_a_layer_reaches_the_host() {
    let host = tempfile::tempdir().unwrap();
    let secret = host.path().join("secret");
    fs::write(&secret, "the host's").unwrap();
    let climbing = Path::new("../../../../..").join(secret.strip_prefix("/").unwrap());
    let links = || {
        layer()
            .symlink("out", host.path())
            .symlink("up", "../../..")
    };
    for upper in [
        layer().file(&secret, "mine"),
        layer().file(&climbing, "mine"),
        layer().file("out/secret", "mine"),
        layer().file(
            Path::new("up").join(secret.strip_prefix("/").unwrap()),
            "mine",
        ),
        layer()
            .whiteout("out/secret")
            .opaque("out")
            .file(&secret, "mine"),
    ] {
        let found = listing(&root_of([links(), upper]));
        let inside = format!("{}=mine", secret.strip_prefix("/").unwrap().display());
        assert!(found.split(' ').any(|word| word == inside), "{found}");
    }
    for target in [&secret, &climbing, Path::new("out/secret")] {
        let image = Image::new([links(), layer().hard_link("stolen", target)]);
        assert_refused(read_image(&image), "which does not come before it");
    }
    assert_eq!(fs::read_to_string(secret).unwrap(), "the host's");
    assert_eq!(fs::read_dir(&host).unwrap().count(), 1);
}

#[test]
fn names_may_be_any_bytes_and_as_long_as_in_linux() {
    let (name, target) = ("n".repeat(255), "t".repeat(4095));
    let root = root_of([layer()
        .file(OsStr::from_bytes(b"caf\xe9"), "1")
        .file(format!("{name}/two\nlines"), "2")
        .symlink("s", &target)]);
    let expected = format!(r"caf\xe9=1 {name}/ {name}/two\nlines=2 s->{target}");
    assert_eq!(listing(&root), expected);
}

#[test]
fn a_layer_that_linux_could_not_unpack_is_refused() {
    let deep = "d/".repeat(2000);
    for (layer, cause) in [
        (
            layer().file("n".repeat(256), ""),
            "a name over the limit of 255 bytes",
        ),
        (
            layer().file("d/".repeat(2048) + "f", ""),
            "a path over the limit of 4095 bytes",
        ),
        (
            layer().symlink("s", "t".repeat(4096)),
            "a target over the limit of 4095 bytes",
        ),
        (
            layer().symlink("s", &deep).file(format!("s/{deep}f"), ""),
            "leads to a path over the",
        ),
        (layer().file("a", "").pax("path", "a\0b"), "a zero byte"),
        (
            layer().file("a", "").pax("uid", "4294967296"),
            "does not fit in 32 bits",
        ),
        (
            layer().file("a", "").pax("size", "many"),
            "a pax header is damaged",
        ),
        (
            layer().file("d/.wh..", ""),
            "the whiteout d/.wh.. names no file",
        ),
        (
            layer().folder("d").hard_link("\x1b[2J", "d"),
            r"\u{1b}[2J is a hard link",
        ),
        (
            Layer::from_tar([b'x'; 1024]),
            "a header's checksum is wrong",
        ),
        (
            Layer::from_tar(&layer().file("a", "123").to_tar()[..513]),
            "it is cut off",
        ),
    ] {
        assert_refused(read_image(&Image::new([layer])), cause);
    }
}
