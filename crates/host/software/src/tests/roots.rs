use super::*;

/// Makes `tree`, with a file at each of `paths`, and gives it as a folder, a tar and a packed tar.
fn in_every_form(paths: &str) -> [TempDir; 3] {
    let tree = format!(
        "mkdir tree; for path in {paths}; do mkdir -p tree/$(dirname $path); echo >tree/$path; done"
    );
    [
        "mv tree root",
        "tar -C tree -cf root .",
        "tar -C tree -c . | zstd >root",
    ]
    .map(|packing| made_by(&format!("{tree}; {packing}")))
}

#[test]
fn what_is_not_a_root_is_refused_by_name() {
    let docker = "an image in layers, as `docker save` writes; give it as `image`";
    for (paths, cause) in [
        ("oci-layout index.json blobs/sha256/1", "an OCI image"),
        ("i/oci-layout i/index.json i/blobs/sha256/1", "an OCI image"),
        ("oci-layout index.json manifest.json blobs/sha256/1", docker),
        ("manifest.json repositories 1/layer.tar", docker),
        ("repositories 1/layer.tar", docker),
        ("rootfs/bin/x rootfs/etc/y", "inside \"rootfs\""),
        (
            "home/me/deb/bin/sh home/me/deb/etc/y",
            "inside \"home/me/deb\"",
        ),
        (
            "metadata.yaml rootfs/bin/x rootfs/etc/y",
            "inside \"rootfs\"",
        ),
    ] {
        for folder in in_every_form(paths) {
            assert_refused(&with_root(&folder), cause);
        }
    }
}

#[test]
fn a_root_needs_no_particular_file() {
    for paths in [
        "server",
        "app/server",
        "app/bin/server app/etc/settings app/lib/x",
        "app/manifest.json app/server",
        "usr/bin/sh usr/lib/x usr/etc/y",
        "root/bin/x root/etc/y",
        "etc/hosts manifest.json oci-layout index.json",
        "server rootfs/bin/sh rootfs/etc/passwd",
    ] {
        for folder in in_every_form(paths) {
            let software = Software::read(&with_root(&folder)).unwrap();
            assert!(software.notes.is_empty(), "{:?}", software.notes);
            let root = software.rootfs.unwrap();
            assert!(paths.split(' ').all(|path| root.has(path)), "{paths}");
        }
    }
}

#[test]
fn what_is_not_a_whole_tar_is_refused() {
    let accepted = "nor a readable tar, plain or compressed with gzip, xz, bzip2 or zstd";
    for (script, cause) in [
        ("printf 'hsqs%0999d' 0 >root", accepted),
        (r"printf 'QFI\373%0999d' 0 | gzip >root", accepted),
        ("/sbin/mkfs.ext4 -q root 4M", "if it is a disk image"),
        ("cp /bin/true root", accepted),
        ("tar -c a | lz4 >root", accepted),
        ("tar -c a b | head -c 513 >root", "cut off"),
        ("tar -c a b | head -c 1100 >root", "nor a readable tar"),
        ("tar -c a | zstd | head -c -2 >root", "zstd data is cut off"),
        (
            "(tar -c a | gzip | head -c -8; printf 12345678) >root",
            "gzip data cannot be unpacked",
        ),
        ("(tar -c a; tar -c b) >root", "more files after its end"),
        (
            "truncate -s 1M a; tar -cSf root --format=pax a",
            "a sparse file in the pax format",
        ),
    ] {
        let folder = made_by(&format!("echo one >a; echo two >b; {script}"));
        assert_refused(&with_root(&folder), cause);
    }
}

#[test]
fn an_empty_root_and_a_tar_with_no_end_are_taken_with_a_note() {
    for (script, has_a_file, note) in [
        ("mkdir root", false, "is empty"),
        (": >root", false, "is empty"),
        ("tar -cf root -T /dev/null", false, "is empty"),
        ("tar -c a | head -c 1024 >root", true, "may be cut off"),
        ("tar -c a | head -c 1024 | xz >root", true, "may be cut off"),
    ] {
        let folder = made_by(&format!("echo one >a; {script}"));
        let Software { rootfs, notes, .. } = Software::read(&with_root(&folder)).unwrap();
        assert_eq!(rootfs.unwrap().has("a"), has_a_file, "{script}");
        assert!(notes.len() == 1 && notes[0].contains(note), "{notes:?}");
    }
}
