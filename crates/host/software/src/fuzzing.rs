//! The readers of images, for the fuzz targets. Each panics if what it read is not a sound tree, and
//! returns whether it took the input. None uses the cache.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use crate::archive::{Archive, Content};
use crate::container::{self, Files, Layer};
use crate::failure::Failure;
use crate::limits::Room;
use crate::store::{DataFile, Unpacked, index};
use crate::tarball::{self, Tree};

const ROOM_BYTES: u64 = 4 << 20;

/// Tars, the lowest first. They have no digests to get past.
pub fn read_layers(layers: &[&[u8]]) -> bool {
    let (mut tree, mut data, mut room) = (Tree::default(), discarded_data(), small_room());
    let result = layers.iter().try_for_each(|tar| {
        Ok(Layer::read(*tar, &mut data, &mut room)?.put_on(&mut tree, &mut room)?)
    });
    check(result.map(|()| tree.archive), &data)
}

pub fn read_root_tar(tar: &[u8]) -> bool {
    let mut data = discarded_data();
    let result = tarball::read(tar, &mut data, &mut small_room());
    check(result.map(|tar| tar.archive), &data)
}

pub fn read_image_archive(archive: &[u8]) -> bool {
    let file = tempfile::tempfile().expect("there is a temporary folder");
    file.write_all_at(archive, 0).expect("it has room");
    let mut data = discarded_data();
    let result = Files::in_tar(file, small_room())
        .and_then(|files| container::unpack(&files, &mut data, small_room()));
    check(result.map(|image| image.archive), &data)
}

/// The index of an unpacked image. It has no checksum to get past.
pub fn read_index(bytes: &[u8]) -> bool {
    let unpacked = index::decode::<()>(bytes, &null(), ROOM_BYTES);
    unpacked
        .map(|unpacked| check_tree(unpacked.archive, ROOM_BYTES))
        .is_some()
}

/// Valid input for [`read_index`].
pub fn index_of(tar: &[u8]) -> Vec<u8> {
    let tar = tarball::read(tar, &mut discarded_data(), &mut small_room());
    index::encode(&Unpacked {
        archive: tar.expect("the tar is valid").archive,
        details: (),
    })
}

fn small_room() -> Room {
    Room {
        bytes: ROOM_BYTES,
        files: 10_000,
        metadata_bytes: ROOM_BYTES,
        ..Room::default()
    }
}

fn null() -> Arc<File> {
    let null = File::options().write(true).open("/dev/null");
    null.expect("there is a /dev/null").into()
}

fn discarded_data() -> DataFile {
    DataFile::new(null(), Path::new("/dev"))
}

fn check(result: Result<Archive, Failure>, data: &DataFile) -> bool {
    match result {
        Ok(archive) => {
            check_tree(archive, data.length());
            true
        }
        Err(Failure::Refused(cause)) => {
            assert!(!cause.is_empty());
            false
        }
        Err(Failure::Host(error)) => panic!("{error}"),
    }
}

/// All of it is inside its root and its data, and it comes back from the cache as it went in.
fn check_tree(archive: Archive, data_bytes: u64) {
    for (path, entry) in archive.entries() {
        assert!(path.is_relative() && path.iter().all(|name| name != ".." && name != "."));
        assert_eq!(archive.locate(&Path::new("/").join(path)), path);
        if let Content::Slice(slice) = &entry.content {
            assert!(slice.offset + slice.length <= data_bytes);
        }
    }
    let bytes = index::encode(&Unpacked {
        archive,
        details: (),
    });
    let again = index::decode::<()>(&bytes, &null(), data_bytes).expect("the index can be read");
    assert_eq!(index::encode(&again), bytes);
}
