//! Reads a tar as if it were unpacked, member by member. Owners and times are kept; devices are not.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tar::EntryType;

use crate::archive::{Archive, Content, Entry};

/// All of it goes into Dom0's initramfs, whose format ends at 4 GiB.
const MAX_MIB: u64 = 2048;
const BLOCK_BYTES: u64 = 512;
/// In each member's header.
pub const MAGIC: &[u8] = b"ustar";
pub const MAGIC_OFFSET: usize = 257;

pub struct Tarball {
    pub archive: Archive,
    /// Without its closing block of zeros, a tar that is cut off between members looks whole.
    pub has_end_block: bool,
}

pub fn read(content: impl Read) -> io::Result<Tarball> {
    let mut tar = tar::Archive::new(WatchedEnd {
        content,
        has_ended: false,
    });
    let (mut tree, mut room) = (Tree::default(), Room(MAX_MIB << 20));
    for member in tar.entries()? {
        let member = member?;
        room.take(member.size().saturating_add(BLOCK_BYTES))?;
        tree.add(member)?;
    }
    let rest = tar.into_inner();
    let has_end_block = !rest.has_ended;
    // Nothing can be missing from no files at all, and a disk image may begin with zeros.
    if !tree.archive.is_empty() {
        check_end(rest, room)?;
    }
    Ok(Tarball {
        archive: tree.archive,
        has_end_block,
    })
}

/// Reads all that follows the last member, so that a compression's checksum is checked too.
fn check_end(mut rest: impl Read, mut room: Room) -> io::Result<()> {
    let mut block = Vec::new();
    while rest.by_ref().take(BLOCK_BYTES).read_to_end(&mut block)? > 0 {
        room.take(BLOCK_BYTES)?;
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
    Ok(())
}

/// The bytes that may still be read.
struct Room(u64);

impl Room {
    fn take(&mut self, bytes: u64) -> io::Result<()> {
        let too_large = || io::Error::other(format!("it is over the limit of {MAX_MIB} MiB"));
        self.0 = self.0.checked_sub(bytes).ok_or_else(too_large)?;
        Ok(())
    }
}

/// The tar crate stops in the same way at a tar's closing block of zeros and where the data runs out.
struct WatchedEnd<R> {
    content: R,
    has_ended: bool,
}

impl<R: Read> Read for WatchedEnd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer)?;
        self.has_ended |= count == 0 && !buffer.is_empty();
        Ok(count)
    }
}

/// What the members so far unpack to.
#[derive(Default)]
struct Tree {
    archive: Archive,
    /// Where devices and pipes were left out. Hard links to them are left out too.
    devices: BTreeSet<PathBuf>,
}

impl Tree {
    fn add(&mut self, mut member: tar::Entry<impl Read>) -> io::Result<()> {
        let path = member.path()?.into_owned();
        let target = member.link_name()?.unwrap_or_default().into_owned();
        let content = match member.header().entry_type() {
            EntryType::Directory => Content::Folder,
            // The oldest tars have no type for folders.
            EntryType::Regular if member.path_bytes().ends_with(b"/") => Content::Folder,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                read_file(&mut member, &path)?
            }
            EntryType::Symlink => Content::Link(target),
            EntryType::Link => return self.add_hard_link(&path, &target),
            EntryType::Char | EntryType::Block | EntryType::Fifo => {
                self.leave_out(&path);
                return Ok(());
            }
            EntryType::XGlobalHeader => return Ok(()),
            // A folder in one of GNU tar's incremental backups.
            other if other.as_byte() == b'D' => Content::Folder,
            other => {
                return Err(io::Error::other(format!(
                    "{} has the unknown type {}",
                    path.display(),
                    other.as_byte().escape_ascii()
                )));
            }
        };
        let small = |number: io::Result<u64>| {
            number
                .ok()
                .and_then(|number| number.try_into().ok())
                .unwrap_or(0)
        };
        let header = member.header();
        let entry = Entry {
            content,
            mode: header.mode()? & 0o7777,
            owner: (small(header.uid()), small(header.gid())),
            modified: small(header.mtime()),
            xattrs: Default::default(),
        };
        self.archive.add(path, entry);
        Ok(())
    }

    /// It names what is at `target` now, whatever comes there later. That may be `path` itself.
    fn add_hard_link(&mut self, path: &Path, target: &Path) -> io::Result<()> {
        let refuse = |cause: &str| {
            let (path, target) = (path.display(), target.display());
            io::Error::other(format!("{path} is a hard link to {target}, which {cause}"))
        };
        match self.archive.get(target).cloned() {
            Some(entry) if entry.is_folder() => return Err(refuse("is a folder")),
            Some(entry) => self.archive.add(path, entry),
            None if self.devices.contains(&self.archive.locate(target)) => self.leave_out(path),
            None => return Err(refuse("does not come before it")),
        }
        Ok(())
    }

    fn leave_out(&mut self, path: &Path) {
        self.devices.insert(self.archive.locate(path));
        self.archive.remove(path);
    }
}

fn read_file(member: &mut tar::Entry<impl Read>, path: &Path) -> io::Result<Content> {
    // The tar crate would give its pieces without the holes, under a made-up name.
    let mut extensions = member.pax_extensions()?.into_iter().flatten().flatten();
    if extensions.any(|extension| extension.key_bytes().starts_with(b"GNU.sparse.")) {
        return Err(io::Error::other(format!(
            "{} is a sparse file in the pax format; pack it with GNU tar and --format=gnu",
            path.display()
        )));
    }
    let mut bytes = Vec::new();
    if member.read_to_end(&mut bytes)? as u64 != member.size() {
        return Err(io::Error::other("it is cut off"));
    }
    Ok(Content::Bytes(bytes.into()))
}
