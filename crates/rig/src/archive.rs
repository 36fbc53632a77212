//! An initramfs, put together in memory. Equal contents give equal bytes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use cpio::newc::{self, Builder};
use vtsim_protocol::agent::END_MARK;

use crate::error::{AtPath, RigError};

const PAGE_BYTES: u64 = 4096;
/// As in Linux.
const MAX_LINK_HOPS: u32 = 40;

#[derive(Clone, Debug)]
pub enum Content {
    Folder,
    Link(PathBuf),
    Bytes(Rc<[u8]>),
    /// A file on the host, and its length.
    Copy(PathBuf, u64),
    Console,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub content: Content,
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: u32,
}

/// A later entry replaces an earlier one. Links on the way to a path are followed inside the
/// archive, so nothing is ever stored under one.
#[derive(Clone, Debug, Default)]
pub struct Archive {
    entries: BTreeMap<PathBuf, Entry>,
}

impl From<Content> for Entry {
    fn from(content: Content) -> Self {
        Self {
            content,
            mode: 0o755,
            owner: (0, 0),
            modified: 0,
        }
    }
}

impl Entry {
    /// The file, folder or link at `source`, owned by root. None for a device or the like.
    pub fn from_host(source: &Path) -> Result<Option<Self>, RigError> {
        let metadata = fs::symlink_metadata(source).at("read", source)?;
        let content = match metadata.file_type() {
            kind if kind.is_dir() => Content::Folder,
            kind if kind.is_symlink() => Content::Link(fs::read_link(source).at("read", source)?),
            kind if kind.is_file() => File::open(source)
                .map(|_| Content::Copy(source.into(), metadata.len()))
                .at("read", source)?,
            _ => return Ok(None),
        };
        Ok(Some(Self {
            mode: metadata.mode() & 0o7777,
            ..content.into()
        }))
    }

    fn length(&self) -> u64 {
        match &self.content {
            Content::Copy(_, length) => *length,
            Content::Bytes(bytes) => bytes.len() as u64,
            Content::Link(target) => target.as_os_str().len() as u64,
            Content::Folder | Content::Console => 0,
        }
    }
}

impl Archive {
    /// Adds what a root file system needs and this lacks, with /usr merged as on Debian.
    pub fn complete_skeleton(&mut self) {
        for name in ["bin", "lib", "lib64", "sbin"] {
            self.add_missing(format!("/usr/{name}"), Content::Folder);
            self.add_missing(
                format!("/{name}"),
                Content::Link(format!("usr/{name}").into()),
            );
        }
        for name in [
            "/etc", "/proc", "/root", "/run", "/sys", "/var/lib", "/var/log",
        ] {
            self.add_missing(name, Content::Folder);
        }
        for name in ["/out", "/tmp", "/var/tmp"] {
            self.add_missing(
                name,
                Entry {
                    mode: 0o1777,
                    ..Content::Folder.into()
                },
            );
        }
        self.add_missing("/var/run", Content::Link("../run".into()));
        self.add("/dev/console", Content::Console);
    }

    pub fn text(&mut self, path: impl AsRef<Path>, text: &str) {
        self.add(path, Content::Bytes(text.as_bytes().into()));
    }

    /// An executable copy of what `source` leads to.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<(), RigError> {
        self.add(
            path,
            Content::Copy(
                source.into(),
                fs::metadata(source).at("read", source)?.len(),
            ),
        );
        Ok(())
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.entries.contains_key(&self.locate(path.as_ref()))
    }

    pub fn add_missing(&mut self, path: impl AsRef<Path>, entry: impl Into<Entry>) {
        if !self.has(&path) {
            self.add(path, entry);
        }
    }

    pub fn add(&mut self, path: impl AsRef<Path>, entry: impl Into<Entry>) {
        let (path, entry) = (self.locate(path.as_ref()), entry.into());
        let is_folder = matches!(entry.content, Content::Folder);
        match self.entries.get(&path).map(|old| &old.content) {
            _ if path.as_os_str().is_empty() => return,
            // A link to a folder stands for the folder.
            Some(Content::Link(_)) if is_folder => return,
            Some(Content::Folder) if !is_folder => {
                self.entries.retain(|other, _| !other.starts_with(&path))
            }
            _ => {}
        }
        for parent in path
            .ancestors()
            .skip(1)
            .filter(|parent| parent.parent().is_some())
        {
            if !matches!(
                self.entries.get(parent),
                Some(Entry {
                    content: Content::Folder,
                    ..
                })
            ) {
                self.entries.insert(parent.into(), Content::Folder.into());
            }
        }
        self.entries.insert(path, entry);
    }

    /// Adds every entry of `other`, over those that are here or only where there are none.
    pub fn merge(&mut self, other: Self, replaces: bool) {
        for (path, entry) in other.entries {
            let is_new = !self.has(&path);
            if is_new || (replaces && !matches!(entry.content, Content::Folder)) {
                self.add(path, entry);
            }
        }
    }

    /// Where `path` is kept: relative to the root, with the links before its last part followed.
    fn locate(&self, path: &Path) -> PathBuf {
        let (mut located, mut hops) = (PathBuf::new(), 0);
        let mut rest: Vec<Component> = path.components().rev().collect();
        while let Some(part) = rest.pop() {
            match part {
                Component::Normal(name) => located.push(name),
                Component::ParentDir => drop(located.pop()),
                Component::RootDir => located.clear(),
                Component::CurDir | Component::Prefix(_) => {}
            }
            if let Some(Content::Link(target)) =
                self.entries.get(&located).map(|entry| &entry.content)
                && !rest.is_empty()
                && hops < MAX_LINK_HOPS
            {
                hops += 1;
                located.pop();
                rest.extend(target.components().rev());
            }
        }
        located
    }

    /// The memory that the files take once unpacked.
    pub fn unpacked_bytes(&self) -> u64 {
        self.entries
            .values()
            .map(|entry| entry.length().next_multiple_of(PAGE_BYTES))
            .sum()
    }

    pub fn write(&self, file: &Path) -> Result<(), RigError> {
        let mut out = BufWriter::new(File::create(file).at("create", file)?);
        let end = (PathBuf::from(END_MARK), Content::Bytes([0].into()).into());
        for (inode, (path, entry)) in (1..).zip(self.entries.iter().chain([(&end.0, &end.1)])) {
            let name = path.to_str().ok_or_else(|| {
                RigError::BadInput(format!("the file name {path:?} is not UTF-8"))
            })?;
            let (kind, content): (u32, Box<dyn Read>) = match &entry.content {
                Content::Folder => (0o40000, Box::new(io::empty())),
                Content::Console => (0o20000, Box::new(io::empty())),
                Content::Link(target) => (0o120000, Box::new(target.as_os_str().as_bytes())),
                Content::Bytes(bytes) => (0o100000, Box::new(&bytes[..])),
                Content::Copy(source, _) => {
                    (0o100000, Box::new(File::open(source).at("read", source)?))
                }
            };
            let header = Builder::new(name)
                .ino(inode)
                .nlink(1)
                .mode(kind | entry.mode)
                .mtime(entry.modified);
            // Only the console is a device, so only it heeds its number.
            let header = header
                .uid(entry.owner.0)
                .gid(entry.owner.1)
                .rdev_major(5)
                .rdev_minor(1);
            append(&mut out, header, content, entry.length()).at("write", file)?;
        }
        newc::trailer(&mut out)
            .and_then(|out| out.flush())
            .at("write", file)
    }
}

fn append(out: impl Write, header: Builder, content: impl Read, length: u64) -> io::Result<()> {
    let size = u32::try_from(length).map_err(|_| io::Error::other("a file is over 4 GiB"))?;
    let mut writer = header.write(out, size);
    if io::copy(&mut content.take(length), &mut writer)? != length {
        return Err(io::Error::other("a file shrank while it was copied"));
    }
    writer.finish().map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_follow_links_and_stay_inside() {
        let mut archive = Archive::default();
        archive.complete_skeleton();
        archive.add("/loop", Content::Link("loop".into()));
        for (path, kept_at) in [
            ("/bin/sh", "usr/bin/sh"),
            ("/var/run/x", "run/x"),
            ("../../etc/./y", "etc/y"),
            ("/bin", "bin"),
            ("/loop/z", "loop/z"),
        ] {
            assert_eq!(archive.locate(Path::new(path)), Path::new(kept_at));
        }
    }
}
