use std::fs;

use vtsim_test_images::Layer;

use super::*;
use crate::archive::{Archive, Xattrs};

/// CAP_DAC_OVERRIDE and CAP_FOWNER, whose bits make a newline.
const CAPABILITY: &[u8] = b"\x01\0\0\x02\n\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn with_tar(layer: Layer) -> (Image, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("root"), layer.to_tar()).unwrap();
    (with_root(&folder), folder)
}

fn root_of(layer: Layer) -> Archive {
    Software::read(&with_tar(layer).0).unwrap().rootfs.unwrap()
}

#[test]
fn a_tar_keeps_the_attributes_that_mean_something_in_a_node() {
    let kept: [(&str, &[u8]); 6] = [
        ("security.capability", CAPABILITY),
        ("system.posix_acl_access", b"\x02\0\0\0"),
        ("system.posix_acl_default", b"\x02\0\0\0"),
        ("trusted.a", b"=\n\n"),
        ("user.empty", b""),
        ("user.large", &[7; 60_000]),
    ];
    let dropped = [
        "security.selinux",
        "trusted.overlay.opaque",
        "system.nfs4_acl",
        "com.a",
        "user.",
    ];
    let mut layer = Layer::new().file("a", "");
    for (name, value) in kept
        .into_iter()
        .chain(dropped.map(|name| (name, &b"y"[..])))
    {
        layer = layer.xattr(name, value);
    }
    let root = root_of(layer.hard_link("b", "a").file("c", ""));
    let expected = Xattrs::from(kept.map(|(name, value)| (name.into(), value.into())));
    assert!(root.get("a").unwrap().xattrs == expected && root.get("b").unwrap().xattrs == expected);
    assert!(root.get("c").unwrap().xattrs.is_empty());
}

#[test]
fn attributes_past_a_limit_are_refused() {
    let file = || Layer::new().file("a", "");
    for (layer, cause) in [
        (
            file().xattr(&format!("user.{}", "n".repeat(251)), ""),
            "over the limit of 255 bytes",
        ),
        (
            file()
                .xattr("user.a", [0; 40_000])
                .xattr("user.b", [0; 40_000]),
            "a has extended attributes over the limit of 64 KiB",
        ),
    ] {
        assert_refused(&with_tar(layer).0, cause);
    }
}

#[test]
fn the_hosts_attributes_come_with_folders_files_and_gnu_tar() {
    let folder = made_by("mkdir -p root/d; touch root/d/a; ln -s a root/d/s");
    let tree = folder.path().join("root");
    for path in ["d", "d/a"] {
        xattr::set(tree.join(path), "user.note", b"two\nlines").unwrap();
    }
    let packed = made_by(&format!("tar -C {} --xattrs -cf root .", tree.display()));
    let image = Image {
        files: [("/".into(), tree)].into(),
        ..with_root(&folder)
    };
    let Software { rootfs, files, .. } = Software::read(&image).unwrap();
    let from_tar = Software::read(&with_root(&packed)).unwrap().rootfs;
    let expected = Xattrs::from([(b"user.note".into(), b"two\nlines".into())]);
    for archive in [rootfs.unwrap(), files, from_tar.unwrap()] {
        let found = ["d", "d/a", "d/s"].map(|path| &archive.get(path).unwrap().xattrs);
        assert_eq!(found, [&expected, &expected, &Xattrs::new()]);
    }
}

#[test]
fn pax_records_give_large_owners_and_times() {
    let file = || Layer::new().file("a", "").owner(1, 2).modified(3);
    for (layer, expected) in [
        (
            file()
                .xattr("user.a", "\n")
                .pax("uid", "4000000000")
                .pax("gid", "3000000"),
            ((4_000_000_000, 3_000_000), 3),
        ),
        (
            file().pax("mtime", "4000000000.75"),
            ((1, 2), 4_000_000_000),
        ),
        (file().pax("mtime", "99999999999"), ((1, 2), u32::MAX)),
        (file().pax("mtime", "-1.5"), ((1, 2), 0)),
    ] {
        let root = root_of(layer);
        let entry = root.get("a").unwrap();
        assert_eq!((entry.owner, entry.modified), expected);
    }
}
