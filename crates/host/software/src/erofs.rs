//! An archive as an EROFS file system, for a node to read on demand.
//!
//! It is never written out. Only the inodes are made; a file's blocks are read from where the file
//! is. So a large root costs no copy, even when one small file on top of it has changed, which
//! `mkfs.erofs` could not offer. Equal archives give equal bytes.

mod format;
mod sources;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use vtsim_protocol::storage::TOOLS_OFFSET;

use crate::archive::{Archive, Content, Entry};
use crate::error::SoftwareError;
use format::{BLOCK_BYTES, Data, Kind, Name, SLOT_BYTES};
pub use sources::Snapshots;
use sources::Source;

const ROOT: usize = 0;

pub struct Erofs {
    /// The superblock and the inodes, from block 0 on.
    metadata: Vec<u8>,
    /// The blocks after those, in order.
    extents: Vec<Extent>,
}

struct Extent {
    start: u64,
    length: u64,
    source: Source,
}

/// An inode. Others are known by their places in the list of all.
struct File<'a> {
    entry: &'a Entry,
    links: u32,
    /// A folder's, with `.` and `..`.
    names: Vec<(&'a [u8], usize)>,
}

/// The root comes first.
fn list_files<'a>(archive: &'a Archive, root: &'a Entry) -> Vec<File<'a>> {
    let folder = |entry, own: usize, parent: usize| File {
        entry,
        links: 2,
        names: vec![(&b"."[..], own), (&b".."[..], parent)],
    };
    let mut files = vec![folder(root, ROOT, ROOT)];
    let mut by_id = HashMap::new();
    let mut open_folders: Vec<usize> = vec![ROOT];
    for (path, entry) in archive.entries() {
        open_folders.truncate(path.iter().count());
        let (parent, next) = (open_folders[open_folders.len() - 1], files.len());
        let index = match (&entry.content, entry.file_id()) {
            (Content::Console, _) => continue,
            (_, Some(id)) => *by_id.entry(id).or_insert(next),
            (_, None) => next,
        };
        if entry.is_folder() {
            files.push(folder(entry, index, parent));
            files[parent].links += 1;
            open_folders.push(index);
        } else if index == next {
            let names = Vec::new();
            files.push(File {
                entry,
                links: 1,
                names,
            });
        } else {
            files[index].links += 1;
        }
        let name = path.file_name().unwrap_or_default().as_bytes();
        files[parent].names.push((name, index));
    }
    files.iter_mut().for_each(|file| file.names.sort_unstable());
    files
}

/// A folder's inodes lie together, so that one read serves several.
fn in_reading_order(files: &[File]) -> Vec<usize> {
    let mut is_listed = vec![false; files.len()];
    let all = files.iter().flat_map(|file| &file.names);
    all.map(|&(_, index)| index)
        .filter(|&index| !std::mem::replace(&mut is_listed[index], true))
        .collect()
}

fn kind(entry: &Entry) -> Kind {
    match entry.content {
        Content::Folder => Kind::Folder,
        Content::Link(_) => Kind::Link,
        _ => Kind::File,
    }
}

/// The content of a folder or a link. `numbers` are the inodes'.
fn own_bytes(file: &File, files: &[File], numbers: &[u64]) -> Option<Vec<u8>> {
    let name = |&(name, index): &(_, usize)| Name {
        name,
        inode: numbers[index],
        kind: kind(files[index].entry),
    };
    match &file.entry.content {
        Content::Folder => Some(format::folder(
            &file.names.iter().map(name).collect::<Vec<_>>(),
        )),
        Content::Link(target) => Some(target.as_os_str().as_bytes().into()),
        _ => None,
    }
}

impl Erofs {
    pub(crate) fn new(archive: &Archive, snapshots: &mut Snapshots) -> Result<Self, SoftwareError> {
        let root = Content::Folder.into();
        let files = list_files(archive, &root);
        let order = in_reading_order(&files);

        // An inode's number is its place, and no size depends on the numbers.
        let (mut numbers, mut end) = (vec![0; files.len()], BLOCK_BYTES);
        for &index in &order {
            let own = own_bytes(&files[index], &files, &numbers);
            let length = format::inode_bytes(files[index].entry, own.as_deref());
            if end % BLOCK_BYTES + length > BLOCK_BYTES {
                end = end.next_multiple_of(BLOCK_BYTES);
            }
            numbers[index] = (end / SLOT_BYTES) as u64;
            end = (end + length).next_multiple_of(SLOT_BYTES);
        }

        let mut image = Self {
            metadata: vec![0; BLOCK_BYTES],
            extents: Vec::new(),
        };
        let mut next = end.next_multiple_of(BLOCK_BYTES) as u64;
        snapshots.take(files.iter().map(|file| file.entry))?;
        for (serial, &index) in (1..).zip(&order) {
            let File { entry, links, .. } = files[index];
            let own = own_bytes(&files[index], &files, &numbers);
            let data = match own.as_deref() {
                Some(bytes) if format::fits_inline(entry, bytes) => Data::Inline(bytes),
                _ => {
                    let length = own.as_ref().map_or(entry.length(), |own| own.len() as u64);
                    let (start, source) = (next, snapshots.source(entry, own.as_deref()));
                    next += length.next_multiple_of(BLOCK_BYTES as u64);
                    image.extents.push(Extent {
                        start,
                        length,
                        source,
                    });
                    Data::Blocks { start, length }
                }
            };
            let place = usize::try_from(numbers[index]).unwrap_or_default() * SLOT_BYTES;
            image.metadata.resize(place, 0);
            format::append_inode(
                &mut image.metadata,
                entry,
                kind(entry),
                (serial, links),
                &data,
            );
        }
        if next > TOOLS_OFFSET {
            return Err(SoftwareError::BadInput(format!(
                "a node's software is over the limit of {} GiB",
                TOOLS_OFFSET >> 30
            )));
        }
        format::write_superblock(&mut image.metadata, files.len() as u64, next);
        Ok(image)
    }

    /// `bytes` must be zeros, which they stay where the file system has nothing.
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), SoftwareError> {
        if let Some((from, part)) = overlap(0, self.metadata.len() as u64, offset, bytes) {
            sources::copy_from(&self.metadata, from, part);
        }
        let end = offset + bytes.len() as u64;
        let first = (self.extents).partition_point(|extent| extent.start + extent.length <= offset);
        for extent in self.extents[first..].iter().take_while(|it| it.start < end) {
            if let Some((from, part)) = overlap(extent.start, extent.length, offset, bytes) {
                extent.source.read(from, part)?;
            }
        }
        Ok(())
    }
}

/// The part of a read at `offset` that lies in an extent, and where in the extent that begins.
fn overlap(start: u64, length: u64, offset: u64, bytes: &mut [u8]) -> Option<(u64, &mut [u8])> {
    let (from, to) = (
        start.max(offset),
        (start + length).min(offset + bytes.len() as u64),
    );
    let place = |position: u64| usize::try_from(position.checked_sub(offset)?).ok();
    Some((from - start, bytes.get_mut(place(from)?..place(to)?)?))
}

/// The whole of a small file in an archive, through any symbolic link.
pub(crate) fn read_file(archive: &Archive, path: &str) -> Option<Vec<u8>> {
    const MAX_BYTES: u64 = 16 << 20;
    let entry = archive.follow(Path::new(path))?;
    let length = entry.file_id().map(|_| entry.length().min(MAX_BYTES))?;
    let (mut bytes, mut snapshots) = (vec![0; length.try_into().ok()?], Snapshots::default());
    snapshots.take([entry].into_iter()).ok()?;
    snapshots.source(entry, None).read(0, &mut bytes).ok()?;
    Some(bytes)
}
