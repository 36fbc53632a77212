//! An initramfs, put together in memory. Equal contents give equal bytes.

mod entry;
mod newc;

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::path::{Component, Path, PathBuf};

use crate::error::SoftwareError;
use entry::HostFile;
pub use entry::{Content, Entry, HardLinks, Slice, Xattrs};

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
    /// Takes back what [`Archive::entries`] gave, much faster than adding each would. None unless the
    /// paths are in that order and form, and each is in a folder that comes before it.
    pub fn from_entries(entries: Vec<(PathBuf, Entry)>) -> Option<Self> {
        // The folders on the way to the entry before, and that entry.
        let mut way: Vec<(&[u8], &[u8], &Entry)> = Vec::new();
        for (path, entry) in &entries {
            let path = path.as_os_str().as_encoded_bytes();
            let (parent, name) = match path.iter().rposition(|byte| *byte == b'/') {
                Some(0) => return None,
                Some(slash) => (&path[..slash], &path[slash + 1..]),
                None => (&path[..0], path),
            };
            let mut name_before: &[u8] = b"";
            while let Some((_, name, _)) = way.pop_if(|(path, ..)| *path != parent) {
                name_before = name;
            }
            let is_in_folder = match way.last() {
                Some((.., holder)) => holder.is_folder(),
                None => parent.is_empty(),
            };
            if !is_in_folder || name <= name_before || matches!(name, b"." | b"..") {
                return None;
            }
            way.push((path, name, entry));
        }
        Some(Self {
            entries: entries.into_iter().collect(),
        })
    }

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
        self.add(path, Entry::text(text, 0o755));
    }

    /// An executable copy of what `source` leads to. One that is there already keeps its hard links.
    pub fn copy(&mut self, path: impl AsRef<Path>, source: &Path) -> Result<(), SoftwareError> {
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

    pub fn set_xattrs(&mut self, path: &Path, xattrs: Xattrs) {
        let place = self.locate(path);
        if let Some(entry) = self.entries.get_mut(&place) {
            entry.xattrs = xattrs;
        }
    }

    /// A symbolic link at the end of `path` is not followed.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<&Entry> {
        self.entries.get(&self.locate(path.as_ref()))
    }

    /// What `path` leads to, with every link followed.
    pub fn follow(&self, path: &Path) -> Option<&Entry> {
        self.entries.get(&self.resolve(path, LastLink::Follow))
    }

    /// What is kept at `place`, which is relative to the root. No link is followed.
    pub fn kept_at(&self, place: &Path) -> Option<&Entry> {
        self.entries.get(place)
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
        self.all_in(folder)
            .filter(move |path| path.parent() == Some(folder))
    }

    /// Paths are ordered part by part, so all that a folder holds comes right after it.
    fn all_in(&self, folder: &Path) -> impl Iterator<Item = &Path> {
        let after = (Bound::Excluded(folder), Bound::Unbounded);
        let paths = self.entries.range::<Path, _>(after);
        paths
            .map(|(path, _)| path.as_path())
            .take_while(move |path| path.starts_with(folder))
    }

    /// Removes all that `folder` holds. It is relative to the root, and no link is followed.
    pub fn empty_folder(&mut self, folder: &Path) {
        let held: Vec<PathBuf> = self.all_in(folder).map(PathBuf::from).collect();
        for path in held {
            self.entries.remove(&path);
        }
    }

    /// Removes what is at `path`, with all that it holds.
    pub fn remove(&mut self, path: &Path) {
        let path = self.locate(path);
        if self
            .entries
            .remove(&path)
            .is_some_and(|old| old.is_folder())
        {
            self.empty_folder(&path);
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
            if self.entries.get(parent).is_some_and(Entry::is_folder) {
                break;
            }
            self.entries.insert(parent.into(), Content::Folder.into());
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
        let entry = self.follow(path);
        entry.is_some_and(|entry| entry.file_id().is_some())
    }

    /// Where `path` is kept: relative to the root, with the links before its last part followed.
    pub fn locate(&self, path: &Path) -> PathBuf {
        // Nothing is kept under a link, so there is none on the way to a folder that is kept.
        if let (Some(parent), Some(name)) = (path.parent(), path.file_name())
            && let Some((parent, entry)) = self.entries.get_key_value(parent)
            && entry.is_folder()
        {
            return parent.join(name);
        }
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

    pub fn write(&self, file: &Path) -> Result<(), SoftwareError> {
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

    #[test]
    fn removing_a_folder_spares_those_whose_names_begin_alike() {
        let mut archive = Archive::default();
        for path in ["a/b/c", "a-b/c", "a.b", "a/z", "ab/c"] {
            archive.text(path, "");
        }
        archive.remove(Path::new("/a"));
        let paths = Vec::from_iter(archive.entries().map(|(path, _)| path));
        assert_eq!(paths, ["a-b", "a-b/c", "a.b", "ab", "ab/c"].map(Path::new));
    }

    #[test]
    fn only_a_tree_in_order_is_taken_back() {
        let is_taken = |paths: &str| {
            let entry = |path: &str| match path.ends_with("file") {
                true => (path.into(), Content::Bytes([].into()).into()),
                false => (path.into(), Content::Folder.into()),
            };
            Archive::from_entries(paths.split(' ').map(entry).collect()).is_some()
        };
        assert!(is_taken("a a/b a/b/file a/c a-b file"));
        for paths in [
            "",
            "/a",
            "..",
            "a a/.",
            "a a/",
            "a a//b",
            "a/b",
            "b a",
            "a a",
            "a a/b a",
            "a b a/c",
            "file file/a",
        ] {
            assert!(!is_taken(paths), "{paths}");
        }
    }
}
