//! An initramfs, put together in memory. Equal contents give equal bytes.

mod entry;
mod newc;

use std::collections::{BTreeMap, HashSet};
use std::path::{Component, Path, PathBuf};

use crate::error::BuildError;
use entry::HostFile;
pub use entry::{Content, Entry, HardLinks, Slice};

const PAGE_BYTES: u64 = 4096;
/// As in Linux.
const MAX_LINK_HOPS: u32 = 40;

/// What to do with a symbolic link at the end of a path.
#[derive(Clone, Copy, PartialEq)]
enum LastLink {
    Keep,
    Follow,
}

/// A later entry replaces an earlier one. Links on the way to a path are followed inside the
/// archive, so nothing is ever stored under one.
#[derive(Clone, Debug, Default)]
pub struct Archive {
    entries: BTreeMap<PathBuf, Entry>,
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

    /// An executable copy of what `source` leads to. One that is there already keeps its hard links.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<(), BuildError> {
        let file = HostFile::at(source)?;
        let is_there = self.get(&path).is_some_and(|old| {
            matches!(&old.content, Content::Copy(other) if other.is_same(&file))
                && old.mode & 0o555 == 0o555
        });
        if !is_there {
            self.add(path, Content::Copy(file.into()));
        }
        Ok(())
    }

    /// A symbolic link at the end of `path` is not followed.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<&Entry> {
        self.entries.get(&self.locate(path.as_ref()))
    }

    /// What `path` leads to, through a symbolic link at its end too.
    pub fn follow(&self, path: &Path) -> Option<&Entry> {
        self.entries.get(&self.resolve(path, LastLink::Follow))
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.get(path).is_some()
    }

    /// Paths are relative to the root, which has no entry. A folder comes before what is in it.
    pub fn entries(&self) -> impl Iterator<Item = (&Path, &Entry)> {
        let entries = self.entries.iter();
        entries.map(|(path, entry)| (path.as_path(), entry))
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// What is directly in `folder`, which is relative to the root.
    pub fn children(&self, folder: &Path) -> impl Iterator<Item = &Path> {
        let paths = self.entries.keys().map(PathBuf::as_path);
        paths.filter(move |path| path.parent() == Some(folder))
    }

    /// Removes what is at `path`, with all that it holds.
    pub fn remove(&mut self, path: &Path) {
        let path = self.locate(path);
        if self
            .entries
            .remove(&path)
            .is_some_and(|old| old.is_folder())
        {
            self.entries.retain(|other, _| !other.starts_with(&path));
        }
    }

    pub fn add_missing(&mut self, path: impl AsRef<Path>, entry: impl Into<Entry>) {
        if !self.has(&path) {
            self.add(path, entry);
        }
    }

    pub fn add(&mut self, path: impl AsRef<Path>, entry: impl Into<Entry>) {
        let (path, entry) = (self.locate(path.as_ref()), entry.into());
        match self.entries.get(&path).map(|old| &old.content) {
            _ if path.as_os_str().is_empty() => return,
            // A link to a folder stands for the folder.
            Some(Content::Link(_)) if entry.is_folder() && !self.leads_to_file(&path) => return,
            Some(Content::Folder) if !entry.is_folder() => self.remove(&path),
            _ => {}
        }
        for parent in path
            .ancestors()
            .skip(1)
            .filter(|parent| parent.parent().is_some())
        {
            if !self.entries.get(parent).is_some_and(Entry::is_folder) {
                self.entries.insert(parent.into(), Content::Folder.into());
            }
        }
        self.entries.insert(path, entry);
    }

    /// Adds every entry of `other`, over those that are here or only where there are none.
    pub fn merge(&mut self, other: Self, replaces: bool) {
        for (path, entry) in other.entries {
            let is_new = !self.has(&path);
            if is_new || (replaces && (!entry.is_folder() || self.leads_to_file(&path))) {
                self.add(path, entry);
            }
        }
    }

    fn leads_to_file(&self, path: &Path) -> bool {
        let entry = self.entries.get(&self.resolve(path, LastLink::Follow));
        entry.is_some_and(|entry| entry.file_id().is_some())
    }

    /// Where `path` is kept: relative to the root, with the links before its last part followed.
    pub fn locate(&self, path: &Path) -> PathBuf {
        self.resolve(path, LastLink::Keep)
    }

    fn resolve(&self, path: &Path, last_link: LastLink) -> PathBuf {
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
                && (!rest.is_empty() || last_link == LastLink::Follow)
                && hops < MAX_LINK_HOPS
            {
                hops += 1;
                located.pop();
                rest.extend(target.components().rev());
            }
        }
        located
    }

    /// The memory that the files take once unpacked. A file's data counts once. Each further name
    /// counts as a page, since tmpfs allows only so many names for its memory.
    pub fn unpacked_bytes(&self) -> u64 {
        let mut counted = HashSet::new();
        let bytes = |entry: &Entry| match entry.file_id() {
            Some(file) if !counted.insert(file) => PAGE_BYTES,
            _ => entry.length().next_multiple_of(PAGE_BYTES),
        };
        self.entries.values().map(bytes).sum()
    }

    pub fn write(&self, file: &Path) -> Result<(), BuildError> {
        newc::write(&self.entries, file)
    }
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
