//! Writes an archive in cpio's "newc" format, which Linux unpacks at boot.
//!
//! The names of one file share an inode number, and the first carries the data. Linux links each
//! later name to the first, and leaves the data alone if the later one has none.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use cpio::newc::{self, Builder};
use vtsim_protocol::agent::END_MARK;
use vtsim_rig::AtPath;

use super::entry::{Content, Entry};
use crate::error::SoftwareError;

#[derive(Clone, Copy)]
struct Inode {
    /// The place of its first name in the archive.
    number: u32,
    names: u32,
}

pub fn write(entries: &BTreeMap<PathBuf, Entry>, file: &Path) -> Result<(), SoftwareError> {
    let mut out = BufWriter::new(File::create(file).at("create", file)?);
    let end = (PathBuf::from(END_MARK), Content::Bytes([0].into()).into());
    let numbered = (1..).zip(entries.iter().chain([(&end.0, &end.1)]));

    let mut inodes = HashMap::new();
    for (number, (_, entry)) in numbered.clone() {
        if let Some(id) = entry.file_id() {
            inodes.entry(id).or_insert(Inode { number, names: 0 }).names += 1;
        }
    }

    for (number, (path, entry)) in numbered {
        let name = path.to_str().ok_or_else(|| {
            SoftwareError::BadInput(format!("the file name {path:?} is not UTF-8"))
        })?;
        let inode = entry
            .file_id()
            .map_or(Inode { number, names: 1 }, |id| inodes[&id]);
        let header = header(name, entry, inode);
        if inode.number == number {
            append(&mut out, header, data(entry)?, entry.length()).at("write", file)?;
        } else {
            append(&mut out, header, io::empty(), 0).at("write", file)?;
        }
    }
    newc::trailer(&mut out)
        .and_then(|out| out.flush())
        .at("write", file)?;
    Ok(())
}

fn header(name: &str, entry: &Entry, inode: Inode) -> Builder {
    let kind = match entry.content {
        Content::Folder => 0o40000,
        Content::Console => 0o20000,
        Content::Link(_) => 0o120000,
        Content::Bytes(_) | Content::Copy(_) | Content::Slice(_) => 0o100000,
    };
    Builder::new(name)
        .ino(inode.number)
        .nlink(inode.names)
        .mode(kind | entry.mode)
        .mtime(entry.modified)
        .uid(entry.owner.0)
        .gid(entry.owner.1)
        // Only the console is a device, so only it heeds its number.
        .rdev_major(5)
        .rdev_minor(1)
}

fn data(entry: &Entry) -> Result<Box<dyn Read + '_>, SoftwareError> {
    Ok(match &entry.content {
        Content::Folder | Content::Console => Box::new(io::empty()),
        Content::Link(target) => Box::new(target.as_os_str().as_bytes()),
        Content::Bytes(bytes) => Box::new(&bytes[..]),
        Content::Slice(slice) => {
            let mut bytes = vec![0; slice.length.try_into().unwrap_or(0)];
            let read = slice.file.read_exact_at(&mut bytes, slice.offset);
            read.at("read", Path::new("an unpacked image"))?;
            Box::new(io::Cursor::new(bytes))
        }
        Content::Copy(file) => Box::new(File::open(&file.path).at("read", &file.path)?),
    })
}

fn append(out: impl Write, header: Builder, content: impl Read, length: u64) -> io::Result<()> {
    let size = u32::try_from(length).map_err(|_| io::Error::other("a file is over 4 GiB"))?;
    let mut writer = header.write(out, size);
    if io::copy(&mut content.take(length), &mut writer)? != length {
        return Err(io::Error::other("a file shrank while it was copied"));
    }
    writer.finish().map(drop)
}
