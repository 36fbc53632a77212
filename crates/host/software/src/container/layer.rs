//! Puts one layer on top of those below it.
//!
//! A whiteout hides only what is below its layer, wherever in the layer it comes. So the whole layer
//! is read first, then its whiteouts act, and then its other members are added.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::archive::{Archive, Content, Entry};
use crate::failure::{Failure, refuse};
use crate::limits::Room;
use crate::members::{Members, Next};
use crate::store::DataFile;
use crate::tarball::{self, Item, Tree};

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";
/// Layers from Docker's aufs driver have these at their top. Hard links may lead into the first.
const AUFS_FOLDERS: [&str; 2] = [".wh..wh.plnk", ".wh..wh.orph"];

#[derive(Default)]
pub struct Layer {
    /// Folders that hide all that lower layers have in them.
    opaque: Vec<PathBuf>,
    removed: Vec<PathBuf>,
    added: Vec<(PathBuf, Item)>,
}

impl Layer {
    /// Reads `tar` to its end. The files' contents go into `data`.
    pub fn read(tar: impl Read, data: &mut DataFile, room: &mut Room) -> Result<Self, Failure> {
        let (mut members, mut layer) = (Members::new(tar), Self::default());
        // The layer's digest shows whether it is whole, so it may end in any way.
        while let Next::Member(mut member) = members.next(room)? {
            member.path = cleaned(&member.path);
            let name = member.path.file_name().unwrap_or_default().as_bytes();
            let folder = member.path.parent().unwrap_or(&member.path);
            match name.strip_prefix(WHITEOUT) {
                None => layer
                    .added
                    .push(tarball::read_item(member, &mut members, data)?),
                Some(_) if name == OPAQUE => layer.opaque.push(folder.into()),
                Some(b"" | b"." | b"..") => {
                    return refuse(format!(
                        "the whiteout {} names no file",
                        member.path.display()
                    ));
                }
                Some(hidden) => layer.removed.push(folder.join(OsStr::from_bytes(hidden))),
            }
        }
        tarball::check_end(members.into_rest(), room)?;
        Ok(layer)
    }

    pub fn put_on(self, tree: &mut Tree, room: &mut Room) -> io::Result<()> {
        let below = self.link_targets(&tree.archive, room)?;
        // As in overlayfs, a whiteout does not act through a link.
        for folder in &self.opaque {
            tree.archive.empty_folder(folder);
        }
        for path in &self.removed {
            if tree.archive.kept_at(path).is_some() {
                tree.archive.remove(path);
            }
        }
        for (path, mut item) in self.added {
            match &mut item {
                // Unpacking a plain tar would keep the link, and fill the folder that it leads to.
                Item::Entry(entry) if entry.is_folder() && is_link(tree.archive.get(&path)) => {
                    tree.archive.remove(&path);
                }
                Item::HardLink(target) => {
                    *target = cleaned(target);
                    if let Some(hidden) = below.get(target).filter(|_| !tree.archive.has(&target)) {
                        item = Item::Entry(hidden.clone());
                    }
                }
                _ => {}
            }
            tree.add(&path, item, room)?;
        }
        for folder in AUFS_FOLDERS {
            tree.archive.remove(Path::new(folder));
        }
        Ok(())
    }

    /// The files of lower layers that this one has hard links to. It may hide their old names.
    fn link_targets(
        &self,
        below: &Archive,
        room: &mut Room,
    ) -> io::Result<HashMap<PathBuf, Entry>> {
        let mut targets = HashMap::new();
        for (_, item) in &self.added {
            if let Item::HardLink(target) = item
                && let target = cleaned(target)
                && let Some(entry) = below.get(&target).filter(|entry| !entry.is_folder())
            {
                room.take_metadata(tarball::copied_bytes(entry))?;
                targets.insert(target, entry.clone());
            }
        }
        Ok(targets)
    }
}

fn is_link(entry: Option<&Entry>) -> bool {
    entry.is_some_and(|entry| matches!(entry.content, Content::Link(_)))
}

/// As Docker does, this takes `..` to undo the name before it. At the root it stays there.
fn cleaned(path: &Path) -> PathBuf {
    let mut cleaned = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => cleaned.push(name),
            Component::ParentDir => drop(cleaned.pop()),
            Component::RootDir | Component::CurDir | Component::Prefix(_) => {}
        }
    }
    cleaned
}
