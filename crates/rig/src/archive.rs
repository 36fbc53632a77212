//! An initramfs, put together in memory. Equal contents give equal bytes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use cpio::newc::{self, Builder};

use crate::error::{AtPath, RigError};

const PAGE_BYTES: u64 = 4096;

#[derive(Clone, Debug)]
enum Entry {
    Folder,
    Link(String),
    Text(String),
    Copy(PathBuf),
    Console,
}

/// Paths are absolute. A later entry replaces an earlier one, and every file is executable.
#[derive(Clone, Debug, Default)]
pub struct Archive {
    entries: BTreeMap<PathBuf, Entry>,
}

impl Archive {
    /// The skeleton of a root file system, with /usr merged as on Debian.
    pub fn root() -> Self {
        let mut archive = Self::default();
        for name in ["bin", "lib", "lib64", "sbin"] {
            archive.folder(format!("/usr/{name}"));
            archive.link(format!("/{name}"), &format!("usr/{name}"));
        }
        for name in ["/etc", "/proc", "/root", "/run", "/sys", "/tmp", "/var/log"] {
            archive.folder(name);
        }
        archive.link("/var/run", "../run");
        archive.insert("/dev/console", Entry::Console);
        archive
    }

    pub fn folder(&mut self, path: impl AsRef<Path>) {
        self.insert(path, Entry::Folder);
    }

    pub fn link(&mut self, path: impl AsRef<Path>, target: &str) {
        self.insert(path, Entry::Link(target.into()));
    }

    pub fn text(&mut self, path: impl AsRef<Path>, text: &str) {
        self.insert(path, Entry::Text(text.into()));
    }

    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) {
        self.insert(path, Entry::Copy(source.into()));
    }

    fn insert(&mut self, path: impl AsRef<Path>, entry: Entry) {
        let path = path.as_ref();
        let path = path.strip_prefix("/").unwrap_or(path);
        let in_merged_folder = |top| path.starts_with(top) && path != Path::new(top);
        let path = match ["bin", "lib", "lib64", "sbin"]
            .into_iter()
            .any(in_merged_folder)
        {
            true => Path::new("usr").join(path),
            false => path.to_owned(),
        };
        for parent in path.ancestors().skip(1).filter(|p| p.parent().is_some()) {
            self.entries.entry(parent.into()).or_insert(Entry::Folder);
        }
        self.entries.insert(path, entry);
    }

    /// The memory that the files take once unpacked.
    pub fn unpacked_bytes(&self) -> Result<u64, RigError> {
        let size = |entry: &Entry| match entry {
            Entry::Copy(source) => Ok(fs::metadata(source).at("read", source)?.len()),
            Entry::Text(text) | Entry::Link(text) => Ok(text.len() as u64),
            Entry::Folder | Entry::Console => Ok(0),
        };
        let sizes = self.entries.values().map(size);
        sizes
            .map(|size| Ok(size?.next_multiple_of(PAGE_BYTES)))
            .sum()
    }

    pub fn write(&self, file: &Path) -> Result<(), RigError> {
        let mut out = BufWriter::new(File::create(file).at("create", file)?);
        for (inode, (path, entry)) in (1..).zip(&self.entries) {
            let header = Builder::new(&path.to_string_lossy()).ino(inode).nlink(1);
            let mut inline = |header: Builder, text: &str| {
                append(&mut out, header, text.as_bytes(), text.len() as u64)
            };
            match entry {
                Entry::Folder if path == Path::new("tmp") => inline(header.mode(0o41777), ""),
                Entry::Folder => inline(header.mode(0o40755), ""),
                Entry::Link(target) => inline(header.mode(0o120777), target),
                Entry::Text(text) => inline(header.mode(0o100755), text),
                Entry::Console => inline(header.mode(0o20600).rdev_major(5).rdev_minor(1), ""),
                Entry::Copy(source) => {
                    let content = File::open(source).at("read", source)?;
                    let length = content.metadata().at("read", source)?.len();
                    append(&mut out, header.mode(0o100755), content, length)
                }
            }
            .at("write", file)?;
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
