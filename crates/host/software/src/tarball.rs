//! Reads a tar as if it were unpacked, member by member. Owners, times and extended attributes are
//! kept; devices are not.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::archive::{Archive, Content, Entry};
use crate::failure::{Failure, refuse};
use crate::limits::{MAX_PATH_BYTES, Room};
use crate::members::{BLOCK_BYTES, End, Kind, Member, Members, Next};
use crate::store::DataFile;
use crate::xattrs;

/// In each member's header.
const MAGIC: &[u8] = b"ustar";
const MAGIC_OFFSET: usize = 257;
/// Writers pad a tar to a whole record, which is 10 KiB as a rule.
const MAX_PADDING_MIB: u64 = 64;
/// Reaches past the superblock of Btrfs, the furthest of the common file systems'.
const MAX_BOOT_AREA_BYTES: u64 = 68 << 10;

pub struct Tarball {
    pub archive: Archive,
    /// Without its closing block of zeros, a tar that is cut off between members looks whole.
    pub has_end_block: bool,
}

/// What a member puts at its path.
pub enum Item {
    Entry(Entry),
    HardLink(PathBuf),
    Device,
}

/// The files' contents go into `data`.
pub fn read(content: impl Read, data: &mut DataFile, room: &mut Room) -> Result<Tarball, Failure> {
    let (mut members, mut tree) = (Members::new(content), Tree::default());
    let end = loop {
        match members.next(room)? {
            Next::Member(member) => {
                let (path, item) = read_item(member, &mut members, data)?;
                tree.add(&path, item, room)?;
            }
            Next::End(End::Unpadded) => return refuse("it is cut off"),
            Next::End(end) => break end,
        }
    };
    if tree.archive.is_empty() {
        check_only_zeros(members.into_rest())?;
    } else {
        check_end(members.into_rest(), room)?;
    }
    Ok(Tarball {
        archive: tree.archive,
        has_end_block: end == End::Marked,
    })
}

pub fn read_item(
    member: Member,
    content: impl Read,
    data: &mut DataFile,
) -> Result<(PathBuf, Item), Failure> {
    let content = match member.kind {
        Kind::File => Content::Slice(data.append(content)?.into()),
        Kind::Folder => Content::Folder,
        Kind::Link => Content::Link(member.target),
        Kind::HardLink => return Ok((member.path, Item::HardLink(member.target))),
        Kind::Device => return Ok((member.path, Item::Device)),
    };
    let entry = Entry {
        content,
        mode: member.mode,
        owner: member.owner,
        modified: member.modified,
        xattrs: member.xattrs,
    };
    Ok((member.path, Item::Entry(entry)))
}

/// An image of a file system may begin with zeros, and so look like an empty tar.
fn check_only_zeros(rest: impl Read) -> Result<(), Failure> {
    for byte in io::BufReader::new(rest).take(MAX_BOOT_AREA_BYTES).bytes() {
        if byte? != 0 {
            return refuse("it has data but no members; if it is a disk image, mount or unpack it");
        }
    }
    Ok(())
}

/// Reads all that follows the last member, so that a compression's checksum is checked too.
pub fn check_end(rest: impl Read, room: &mut Room) -> io::Result<()> {
    let mut rest = io::BufReader::new(rest).take(MAX_PADDING_MIB << 20);
    let mut block = Vec::new();
    while rest.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? > 0 {
        room.take_bytes(BLOCK_BYTES)?;
        if block
            .get(MAGIC_OFFSET..)
            .is_some_and(|at| at.starts_with(MAGIC))
        {
            return Err(io::Error::other(
                "it has more files after its end; join tars with `tar --concatenate`",
            ));
        }
        block.clear();
    }
    match rest.limit() {
        0 => Err(io::Error::other(format!(
            "what follows its end is over the limit of {MAX_PADDING_MIB} MiB"
        ))),
        _ => Ok(()),
    }
}

/// What the members so far unpack to.
#[derive(Default)]
pub struct Tree {
    pub archive: Archive,
    /// Where devices and pipes were left out. Hard links to them are left out too.
    devices: BTreeSet<PathBuf>,
}

impl Tree {
    pub fn add(&mut self, path: &Path, item: Item, room: &mut Room) -> io::Result<()> {
        let place = self.archive.locate(path);
        // Links on the way can make a path longer.
        let length = place.as_os_str().len();
        if length > MAX_PATH_BYTES {
            return Err(io::Error::other(format!(
                "{} leads to a path over the limit of {MAX_PATH_BYTES} bytes",
                path.display()
            )));
        }
        room.take_metadata(length.saturating_sub(path.as_os_str().len()))?;
        let entry = match item {
            Item::Entry(entry) => Some(entry),
            Item::HardLink(target) => self.linked(path, &target, room)?,
            Item::Device => None,
        };
        match entry {
            Some(entry) => {
                self.take_room_for_parents(&place, room)?;
                self.archive.add(place, entry);
            }
            None => {
                self.archive.remove(&place);
                self.devices.insert(place);
            }
        }
        Ok(())
    }

    /// One member can imply two thousand folders.
    fn take_room_for_parents(&self, place: &Path, room: &mut Room) -> io::Result<()> {
        for parent in place.ancestors().skip(1) {
            let is_there = self.archive.kept_at(parent).is_some_and(Entry::is_folder);
            if is_there || parent.as_os_str().is_empty() {
                break;
            }
            room.take_file()?;
            room.take_metadata(parent.as_os_str().len())?;
        }
        Ok(())
    }

    /// A hard link names what is at `target` now, whatever comes there later. That may be `path`
    /// itself. None for a device.
    fn linked(&self, path: &Path, target: &Path, room: &mut Room) -> io::Result<Option<Entry>> {
        let refuse = |cause: &str| {
            let (path, target) = (path.display(), target.display());
            io::Error::other(format!("{path} is a hard link to {target}, which {cause}"))
        };
        match self.archive.get(target) {
            Some(entry) if entry.is_folder() => Err(refuse("is a folder")),
            Some(entry) => {
                room.take_metadata(copied_bytes(entry))?;
                Ok(Some(entry.clone()))
            }
            None if self.devices.contains(&self.archive.locate(target)) => Ok(None),
            None => Err(refuse("does not come before it")),
        }
    }
}

/// The memory that a further name for `entry` takes, besides the name.
pub fn copied_bytes(entry: &Entry) -> usize {
    let target_bytes = match &entry.content {
        Content::Link(target) => target.as_os_str().len(),
        _ => 0,
    };
    target_bytes + xattrs::bytes(&entry.xattrs)
}
