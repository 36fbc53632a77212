//! EROFS's structures, as in Linux's `fs/erofs/erofs_fs.h`. Nothing is compressed.

use crate::archive::Entry;

pub const BLOCK_BYTES: usize = 4096;
/// An inode's number is its offset in these units.
pub const SLOT_BYTES: usize = 32;

const SUPERBLOCK_OFFSET: usize = 1024;
const MAGIC: u32 = 0xe0f5_e1e2;
/// The overlay wants one, to tell its files by.
const UUID: &[u8; 16] = b"vtsim's software";
const INODE_BYTES: usize = 64;
const NAME_ENTRY_BYTES: usize = 12;
const XATTR_HEADER_BYTES: usize = 12;

/// An inode's format: the larger of the two sizes, and where its data is.
const EXTENDED: u16 = 1;
const INLINE: u16 = 2 << 1;

/// Each stands for the start of an extended attribute's name.
const XATTR_PREFIXES: [(u8, &str); 5] = [
    (1, "user."),
    (2, "system.posix_acl_access"),
    (3, "system.posix_acl_default"),
    (4, "trusted."),
    (6, "security."),
];

/// With its number in a folder.
#[derive(Clone, Copy)]
pub enum Kind {
    File = 1,
    Folder = 2,
    Link = 7,
}

pub struct Name<'a> {
    pub name: &'a [u8],
    pub inode: u64,
    pub kind: Kind,
}

pub enum Data<'a> {
    /// Behind the inode, in its block.
    Inline(&'a [u8]),
    /// `start` is in bytes.
    Blocks { start: u64, length: u64 },
}

/// Appends the low `N` bytes. The archive's limits keep every number within its field.
fn put<const N: usize>(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(&number.to_le_bytes()[..N]);
}

/// The root must be the first inode in block 1.
pub fn write_superblock(metadata: &mut [u8], inodes: u64, total_bytes: u64) {
    let mut block = MAGIC.to_le_bytes().to_vec();
    block.resize(12, 0);
    put::<2>(&mut block, BLOCK_BYTES.ilog2().into());
    put::<2>(&mut block, (BLOCK_BYTES / SLOT_BYTES) as u64);
    put::<8>(&mut block, inodes);
    block.resize(36, 0);
    put::<4>(&mut block, total_bytes / BLOCK_BYTES as u64);
    block.resize(48, 0);
    block.extend_from_slice(UUID);
    metadata[SUPERBLOCK_OFFSET..][..block.len()].copy_from_slice(&block);
}

/// `names` are sorted. Each block has some entries, and then their names.
pub fn folder(mut names: &[Name]) -> Vec<u8> {
    let mut out = Vec::new();
    while !names.is_empty() {
        out.resize(out.len().next_multiple_of(BLOCK_BYTES), 0);
        let sizes = names.iter().scan(0, |used, name| {
            *used += NAME_ENTRY_BYTES + name.name.len();
            Some(*used)
        });
        let count = sizes.take_while(|&used| used <= BLOCK_BYTES).count();
        let (block, rest) = names.split_at(count.max(1));
        let mut name_offset = NAME_ENTRY_BYTES * block.len();
        for name in block {
            put::<8>(&mut out, name.inode);
            put::<2>(&mut out, name_offset as u64);
            put::<2>(&mut out, name.kind as u64);
            name_offset += name.name.len();
        }
        out.extend(block.iter().flat_map(|name| name.name));
        names = rest;
    }
    out
}

fn xattrs(entry: &Entry) -> Vec<u8> {
    let mut out = Vec::new();
    for (name, value) in &entry.xattrs {
        let split =
            |(index, prefix): (u8, &str)| Some((index, name.strip_prefix(prefix.as_bytes())?));
        if let Some((index, rest)) = XATTR_PREFIXES.into_iter().find_map(split) {
            out.resize(out.len().max(XATTR_HEADER_BYTES), 0);
            put::<1>(&mut out, rest.len() as u64);
            out.push(index);
            put::<2>(&mut out, value.len() as u64);
            out.extend(rest.iter().chain(value));
            out.resize(out.len().next_multiple_of(4), 0);
        }
    }
    out
}

pub fn fits_inline(entry: &Entry, data: &[u8]) -> bool {
    INODE_BYTES + xattrs(entry).len() + data.len() <= BLOCK_BYTES
}

/// With its extended attributes, and with `data` if that fits inline.
pub fn inode_bytes(entry: &Entry, data: Option<&[u8]>) -> usize {
    let inline = data.filter(|data| fits_inline(entry, data));
    INODE_BYTES + xattrs(entry).len() + inline.map_or(0, <[u8]>::len)
}

pub fn append_inode(
    out: &mut Vec<u8>,
    entry: &Entry,
    kind: Kind,
    (serial, links): (u32, u32),
    data: &Data,
) {
    let (format, start, length, inline) = match *data {
        Data::Inline(bytes) => (EXTENDED | INLINE, 0, bytes.len() as u64, bytes),
        Data::Blocks { start, length } => (EXTENDED, start, length, &[][..]),
    };
    let mode = match kind {
        Kind::File => 0o100_000 | entry.mode,
        Kind::Folder => 0o40_000 | entry.mode,
        Kind::Link => 0o120_777,
    };
    let xattrs = xattrs(entry);
    let xattr_words = xattrs.len().checked_sub(XATTR_HEADER_BYTES);
    let end = out.len() + INODE_BYTES;
    put::<2>(out, format.into());
    put::<2>(out, xattr_words.map_or(0, |bytes| bytes as u64 / 4 + 1));
    put::<4>(out, mode.into());
    put::<8>(out, length);
    put::<4>(out, start / BLOCK_BYTES as u64);
    put::<4>(out, serial.into());
    put::<4>(out, entry.owner.0.into());
    put::<4>(out, entry.owner.1.into());
    put::<8>(out, entry.modified.into());
    put::<4>(out, 0);
    put::<4>(out, links.into());
    out.resize(end, 0);
    out.extend(xattrs.iter().chain(inline));
}
