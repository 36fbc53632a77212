//! What a tar says about one member.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use tar::{EntryType, Header};

use super::pax::Overrides;
use crate::archive::Xattrs;
use crate::limits::{MAX_NAME_BYTES, MAX_PATH_BYTES};
use crate::xattrs;

/// Where a header has its checksum, which counts as spaces in the sum.
const CHECKSUM: std::ops::Range<usize> = 148..156;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    File,
    Folder,
    Link,
    HardLink,
    /// Or a pipe.
    Device,
}

pub struct Member {
    pub kind: Kind,
    /// Relative, but it may have `..` in it.
    pub path: PathBuf,
    /// Of a link of either kind.
    pub target: PathBuf,
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: u32,
    pub xattrs: Xattrs,
}

/// Some old writers summed the bytes as signed.
pub fn is_intact(header: &Header) -> bool {
    let bytes = header.as_bytes();
    let (before, after) = (&bytes[..CHECKSUM.start], &bytes[CHECKSUM.end..]);
    let sum = |value: fn(u8) -> i64| -> i64 {
        let summed = before.iter().chain(b"        ").chain(after);
        summed.copied().map(value).sum()
    };
    header.cksum().map(i64::from).is_ok_and(|stated| {
        stated == sum(i64::from) || stated == sum(|byte| byte.cast_signed().into())
    })
}

impl Member {
    pub fn new(header: &Header, overrides: Overrides) -> io::Result<Self> {
        let path = overrides.path.unwrap_or_else(|| header.path_bytes().into());
        let target = overrides.target;
        let target = target.unwrap_or_else(|| header.link_name_bytes().unwrap_or_default().into());
        let refuse = |cause: &str| {
            let start = String::from_utf8_lossy(&path[..path.len().min(MAX_NAME_BYTES)]);
            io::Error::other(format!("{start} {cause}"))
        };
        check_names(&path, &target).map_err(|cause| refuse(&cause))?;
        xattrs::check(&overrides.xattrs).map_err(|cause| refuse(&cause))?;
        if overrides.is_sparse {
            return Err(refuse(
                "is a sparse file in the pax format; pack it with GNU tar and --format=gnu",
            ));
        }
        let kind = match header.entry_type() {
            EntryType::Directory => Kind::Folder,
            // The oldest tars have no type for folders.
            EntryType::Regular if path.ends_with(b"/") => Kind::Folder,
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => Kind::File,
            EntryType::Symlink => Kind::Link,
            EntryType::Link => Kind::HardLink,
            EntryType::Char | EntryType::Block | EntryType::Fifo => Kind::Device,
            // A folder in one of GNU tar's incremental backups.
            other if other.as_byte() == b'D' => Kind::Folder,
            other => {
                let letter = other.as_byte().escape_ascii();
                return Err(refuse(&format!("has the unknown type {letter}")));
            }
        };
        let id = |long: Option<u64>, short: io::Result<u64>| {
            let id = u32::try_from(long.or(short.ok()).unwrap_or(0));
            id.map_err(|_| refuse("has an owner or a group that does not fit in 32 bits"))
        };
        // A header writes a time before 1970 in two's complement.
        let short_time = header.mtime().ok().filter(|time| time.cast_signed() >= 0);
        let modified = overrides.modified.or(short_time).unwrap_or(0);
        Ok(Self {
            kind,
            path: OsStr::from_bytes(without_start(&path)).into(),
            target: OsStr::from_bytes(&target).into(),
            mode: header.mode()? & 0o7777,
            owner: (
                id(overrides.uid, header.uid())?,
                id(overrides.gid, header.gid())?,
            ),
            modified: modified.try_into().unwrap_or(u32::MAX),
            xattrs: overrides.xattrs,
        })
    }

    pub fn metadata_bytes(&self) -> usize {
        self.path.as_os_str().len() + self.target.as_os_str().len() + xattrs::bytes(&self.xattrs)
    }
}

fn check_names(path: &[u8], target: &[u8]) -> Result<(), String> {
    let mut names = path.split(|byte| *byte == b'/');
    let (what, limit) = if path.contains(&0) || target.contains(&0) {
        return Err("has a zero byte in its name or its target".into());
    } else if names.any(|name| name.len() > MAX_NAME_BYTES) {
        ("name", MAX_NAME_BYTES)
    } else if without_start(path).len() > MAX_PATH_BYTES {
        ("path", MAX_PATH_BYTES)
    } else if target.len() > MAX_PATH_BYTES {
        ("target", MAX_PATH_BYTES)
    } else {
        return Ok(());
    };
    Err(format!("has a {what} over the limit of {limit} bytes"))
}

fn without_start(mut path: &[u8]) -> &[u8] {
    while let Some(rest) = path.strip_prefix(b"/").or(path.strip_prefix(b"./")) {
        path = rest;
    }
    path
}
