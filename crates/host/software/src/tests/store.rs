//! Each new `Store` stands for a new run.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use vtsim_rig::files::list;
use vtsim_test_images::Layer;

use super::*;
use crate::archive::{Archive, Content, Slice};
use crate::error::SoftwareError;
use crate::limits::Room;
use crate::store::{DataFile, Store, Unpacked, index, key_of};
use crate::tarball;

/// Enough for two images, and not for three.
const ROOM_BYTES: u64 = 400_000;

/// A cache, and sources beside it.
struct Bench {
    folder: TempDir,
    unpackings: AtomicUsize,
}

impl Bench {
    fn new() -> Self {
        Self {
            folder: made_by("echo 1 >a; echo 2 >b; echo 3 >c; mkdir -p d/e; echo 4 >d/e/f"),
            unpackings: AtomicUsize::new(0),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn store(&self) -> Store {
        Store::new(Some(self.path("cache")), ROOM_BYTES)
    }

    fn kept(&self) -> Vec<PathBuf> {
        list(&self.path("cache/images")).unwrap()
    }

    /// Whatever the source has, it unpacks to about 170 kB of disk.
    fn read(&self, store: &Store, source: &str) -> Archive {
        let found = store.find_or_unpack("test", &self.path(source), |data| {
            self.unpackings.fetch_add(1, Ordering::Relaxed);
            let layer = Layer::new()
                .file("d/big", [7; 100_000])
                .owner(1, 2)
                .xattr("user.a", "b")
                .hard_link("link", "d/big")
                .symlink("s", "d")
                .file("zeros", vec![0; 1 << 20]);
            let tar = tarball::read(&layer.to_tar()[..], data, &mut Room::default()).unwrap();
            Ok(Unpacked {
                archive: tar.archive,
                details: source.to_owned(),
            })
        });
        let Unpacked { archive, details } = found.unwrap();
        assert_eq!(details, source);
        assert!(content(&archive, "link") == [7; 100_000]);
        assert!(content(&archive, "zeros") == vec![0; 1 << 20]);
        archive
    }

    fn is_unpacked_by(&self, store: &Store, source: &str) -> bool {
        let before = self.unpackings.load(Ordering::Relaxed);
        self.read(store, source);
        self.unpackings.load(Ordering::Relaxed) > before
    }

    fn is_unpacked(&self, source: &str) -> bool {
        self.is_unpacked_by(&self.store(), source)
    }
}

fn slice<'a>(archive: &'a Archive, path: &str) -> &'a Slice {
    match &archive.get(path).unwrap().content {
        Content::Slice(slice) => slice,
        other => panic!("{other:?}"),
    }
}

fn content(archive: &Archive, path: &str) -> Vec<u8> {
    let slice = slice(archive, path);
    let mut bytes = vec![1; slice.length.try_into().unwrap()];
    slice.file.read_exact_at(&mut bytes, slice.offset).unwrap();
    bytes
}

#[test]
fn a_second_run_finds_the_same_in_a_private_file_with_holes() {
    let bench = Bench::new();
    let [first, second, uncached] =
        [bench.store(), bench.store(), Store::new(None, 0)].map(|store| {
            let archive = bench.read(&store, "a");
            let key = key_of(&slice(&archive, "link").file).unwrap();
            (
                key,
                index::encode(&Unpacked {
                    archive,
                    details: (),
                }),
            )
        });
    assert!(first == second && first == uncached);
    assert_eq!(bench.unpackings.load(Ordering::Relaxed), 2);
    assert_eq!(bench.kept(), [bench.path("cache/images").join(first.0)]);
    let file = bench.kept()[0].metadata().unwrap();
    assert!(file.len() > 1 << 20 && file.blocks() * 512 < ROOM_BYTES);
    assert_eq!(file.mode() & 0o777, 0o600);
    assert_eq!(
        bench.path("cache/images").metadata().unwrap().mode() & 0o777,
        0o700
    );
}

#[test]
fn a_source_that_changes_is_read_again_though_its_size_and_time_stay() {
    let bench = Bench::new();
    for (source, file) in [("a", "a"), ("d", "d/e/f")] {
        assert!(bench.is_unpacked(source) && !bench.is_unpacked(source));
        let file = File::options().write(true).open(bench.path(file)).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        file.write_all_at(b"x", 0).unwrap();
        file.set_modified(modified).unwrap();
        assert!(bench.is_unpacked(source));
    }
}

#[test]
fn a_damaged_file_is_unpacked_again() {
    let bench = Bench::new();
    assert!(bench.is_unpacked("a"));
    // Only damage to the data has to show in the file's time.
    type Damage = fn(&File, u64) -> std::io::Result<()>;
    let damages: [(Damage, bool); 6] = [
        (|file, _| file.write_all_at(b"x", 5), false),
        (|file, end| file.write_all_at(b"x", end - 70), true),
        (|file, end| file.write_all_at(&[0xff; 8], end - 64), true),
        (|file, end| file.set_len(end - 1), true),
        (|file, end| file.set_len(end + 1), true),
        (|file, _| file.set_len(0), true),
    ];
    for (damage, keeps_time) in damages {
        let file = File::options().write(true).open(&bench.kept()[0]).unwrap();
        let before = file.metadata().unwrap();
        damage(&file, before.len()).unwrap();
        if keeps_time {
            file.set_modified(before.modified().unwrap()).unwrap();
        }
        assert!(bench.is_unpacked("a") && !bench.is_unpacked("a"));
    }
}

#[test]
fn the_image_that_was_used_longest_ago_makes_room() {
    let bench = Bench::new();
    let is_unpacked = |source| bench.is_unpacked(source);
    assert!(is_unpacked("a"));
    let in_use = bench.read(&bench.store(), "b");
    let strays =
        ["0123456789abcdef.partial", "notes"].map(|name| bench.path("cache/images").join(name));
    for stray in &strays {
        fs::write(stray, "").unwrap();
    }
    assert_eq!(
        ["a", "c", "a", "c", "b"].map(is_unpacked),
        [false, true, false, false, true]
    );
    assert_eq!(strays.map(|stray| stray.exists()), [false, true]);
    assert!(content(&in_use, "link") == [7; 100_000]);
}

#[test]
fn without_a_place_in_the_cache_an_image_lasts_for_one_run() {
    let bench = Bench::new();
    for (cache, room_bytes) in [
        ("cache", 0),
        ("a/not a folder", ROOM_BYTES),
        ("small", 1000),
    ] {
        for _ in 0..2 {
            let store = Store::new(Some(bench.path(cache)), room_bytes);
            assert!(bench.is_unpacked_by(&store, "a") && !bench.is_unpacked_by(&store, "a"));
        }
    }
    assert!(!bench.path("cache").exists());
    assert!(list(&bench.path("small/images")).unwrap().is_empty());
}

#[test]
fn of_runs_that_start_together_one_unpacks() {
    let bench = Bench::new();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| drop(bench.read(&bench.store(), "a")));
        }
    });
    assert_eq!(
        (bench.unpackings.load(Ordering::Relaxed), bench.kept().len()),
        (1, 1)
    );
}

#[test]
fn nothing_is_kept_of_a_source_that_is_refused_or_changes_meanwhile() {
    let bench = Bench::new();
    let source = bench.path("a");
    let refused = bench.store().find_or_unpack::<()>("test", &source, |_| {
        Err(SoftwareError::BadInput("no".into()))
    });
    assert!(refused.is_err() && bench.kept().is_empty());
    let changed = bench.store().find_or_unpack("test", &source, |_| {
        fs::write(&source, "2\n").unwrap();
        Ok(Unpacked {
            archive: Archive::default(),
            details: (),
        })
    });
    assert!(
        changed
            .err()
            .unwrap()
            .to_string()
            .ends_with("changed while it was read")
    );
    assert!(bench.kept().is_empty());
}

#[test]
fn a_full_disk_is_not_blamed_on_the_image() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut data = DataFile::new(full.into(), Path::new("/cache"));
    let tar = Layer::new().file("a", [1; 100_000]).to_tar();
    let failure = tarball::read(&tar[..], &mut data, &mut Room::default()).err();
    let text = failure.unwrap().after("is bad").of("the image").to_string();
    assert!(
        text.starts_with("/cache has no room to unpack an image; fix: "),
        "{text}"
    );
}
