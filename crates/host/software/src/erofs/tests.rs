//! Debian's fsck.erofs is the judge of the format here, and Linux in the tests on the rig.

use std::fs;
use std::process::Command;

use super::*;

fn bytes_of(archive: &Archive) -> Vec<u8> {
    let image = Erofs::new(archive, &mut Snapshots::default()).unwrap();
    let last = image.extents.last().unwrap();
    let mut bytes = vec![0; usize::try_from(last.start + last.length).unwrap() + 8192];
    // In pieces that fit no block.
    for (piece, offset) in bytes.chunks_mut(1536).zip((0..).step_by(1536)) {
        image.read(offset, piece).unwrap();
    }
    bytes
}

fn content(length: usize) -> Vec<u8> {
    (1..=251).cycle().take(length).collect()
}

fn sample() -> Archive {
    let mut archive = Archive::default();
    archive.complete_skeleton();
    for length in [0, 1, 4095, 4096, 4097, 100_000] {
        archive.add(
            format!("/sizes/{length}"),
            Content::Bytes(content(length).into()),
        );
    }
    let mut shared = Entry::from(Content::Bytes(b"shared"[..].into()));
    shared.xattrs.insert(b"user.long".into(), content(5000));
    for number in 0..700 {
        archive.add(
            format!("/wide/{}{number}", "+n".repeat(number % 100)),
            shared.clone(),
        );
    }
    archive.add("/far", Content::Link("x/".repeat(2040).into()));
    archive
}

#[test]
fn it_unpacks_to_what_went_in_and_its_bytes_repeat() {
    let (folder, archive) = (tempfile::tempdir().unwrap(), sample());
    let bytes = bytes_of(&archive);
    assert!(bytes == bytes_of(&sample()));
    fs::write(folder.path().join("image"), bytes).unwrap();
    let mut fsck = Command::new("fsck.erofs");
    let output = fsck
        .args(["--extract=out", "image"])
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");

    let out = folder.path().join("out");
    for (path, entry) in archive.entries() {
        let path = out.join(path);
        match &entry.content {
            Content::Bytes(bytes) => assert!(fs::read(&path).unwrap() == **bytes, "{path:?}"),
            Content::Link(target) => assert_eq!(fs::read_link(path).unwrap(), *target),
            Content::Folder => assert!(path.is_dir()),
            _ => assert!(!path.exists()),
        }
    }
    assert_eq!(fs::read_dir(out.join("wide")).unwrap().count(), 700);
}

#[test]
fn a_file_may_change_during_a_run_unless_it_is_large_and_changed_in_place() {
    let folder = tempfile::tempdir().unwrap();
    let mut archive = Archive::default();
    let [small, replaced, rewritten] = ["a", "b", "c"].map(|name| folder.path().join(name));
    for (path, length) in [(&small, 3), (&replaced, 1 << 30), (&rewritten, 1 << 30)] {
        fs::write(path, "old").unwrap();
        let file = fs::File::options().write(true).open(path).unwrap();
        file.set_len(length).unwrap();
        archive.copy(path.file_name().unwrap(), path).unwrap();
    }
    let image = Erofs::new(&archive, &mut Snapshots::default()).unwrap();
    fs::remove_file(&replaced).unwrap();
    for path in [small, replaced, rewritten] {
        fs::write(path, "new").unwrap();
    }
    let read = |extent: &Extent| {
        let mut bytes = [0; 3];
        let result = image.read(extent.start, &mut bytes);
        result.map(|()| bytes).map_err(|error| error.to_string())
    };
    let results = Vec::from_iter(image.extents.iter().map(read));
    assert_eq!(results[..2], [Ok(*b"old"), Ok(*b"old")]);
    assert!(results[2].as_ref().unwrap_err().contains("c has changed"));
}
