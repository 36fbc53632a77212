//! Writes the copies of a node's /out. The node chose the names, so none is trusted, and no link is
//! ever followed.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, symlink};
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;
use vtsim_protocol::out::{OutEntry, OutKind, OutPiece};

use crate::claim::remove;

/// A message shows this much of a file's name.
const SHOWN_NAME_BYTES: usize = 100;

/// A copy replaces the last one only once it is whole.
pub struct NodeFiles {
    folder: PathBuf,
    partial: PathBuf,
    has_whole_copy: bool,
    /// The file that is being written, with its name in the node. It is not kept open, since
    /// thousands of nodes may be sending their copies at once.
    file: Option<(PathBuf, Vec<u8>)>,
    /// What was first left out of the latest copy, and why.
    pub loss: Option<String>,
}

/// Whether the host's disk is full or broken. Any other error comes from what the node chose.
fn is_disk_error(error: &io::Error) -> bool {
    let disk_errors = [Errno::ENOSPC, Errno::EDQUOT, Errno::EIO, Errno::EROFS];
    error
        .raw_os_error()
        .is_some_and(|number| disk_errors.contains(&Errno::from_raw(number)))
}

impl NodeFiles {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            partial: folder.with_file_name(".out.partial"),
            folder,
            has_whole_copy: false,
            file: None,
            loss: None,
        }
    }

    /// A full or broken disk is an error. A bad name only loses that file.
    pub fn write(&mut self, piece: OutPiece) -> io::Result<()> {
        let (name, written) = match piece {
            OutPiece::Begin { .. } => {
                (self.loss, self.file) = (None, None);
                return remove(&self.partial).and_then(|()| fs::create_dir(&self.partial));
            }
            OutPiece::End => return self.replace(),
            OutPiece::Entry(entry) => {
                let created = self.create(&entry);
                (entry.name, created)
            }
            OutPiece::Bytes { offset, bytes } => match &self.file {
                Some((path, name)) => {
                    let file = File::options().write(true).open(path);
                    (
                        name.clone(),
                        file.and_then(|file| file.write_all_at(&bytes, offset)),
                    )
                }
                None => return Ok(()),
            },
            OutPiece::Unreadable(name, cause) => (name, Err(io::Error::other(cause))),
        };
        match written {
            Err(error) if !is_disk_error(&error) => {
                let shown = name[..name.len().min(SHOWN_NAME_BYTES)].escape_ascii();
                (self.loss).get_or_insert(format!("/out/{shown} was not kept: {error}"));
                Ok(())
            }
            written => written,
        }
    }

    /// Leaves the folder empty, as it was at the start.
    pub fn clear(self) -> io::Result<()> {
        remove(&self.partial)?;
        remove(&self.folder)?;
        fs::create_dir(&self.folder)
    }

    /// Part of a copy is better than none.
    pub fn finish(&mut self) -> io::Result<()> {
        match self.has_whole_copy {
            true => remove(&self.partial),
            false => self.replace(),
        }
    }

    fn replace(&mut self) -> io::Result<()> {
        self.file = None;
        if self.partial.is_dir() {
            self.has_whole_copy = true;
            remove(&self.folder)?;
            fs::rename(&self.partial, &self.folder)?;
        }
        Ok(())
    }

    /// Others get no more permissions than they had in the node.
    fn create(&mut self, entry: &OutEntry) -> io::Result<()> {
        self.file = None;
        let mut path = self.partial.clone();
        for part in Path::new(OsStr::from_bytes(&entry.name)).components() {
            if !matches!(part, Component::Normal(_)) || !fs::symlink_metadata(&path)?.is_dir() {
                return Err(io::Error::other("it leaves the node's folder"));
            }
            path.push(part);
        }
        let mode = entry.mode & 0o777;
        match &entry.kind {
            OutKind::Folder => DirBuilder::new().mode(mode | 0o700).create(path),
            OutKind::Link(target) => symlink(OsStr::from_bytes(target), path),
            OutKind::File { length } => {
                let mut options = File::options();
                let file = options
                    .write(true)
                    .create_new(true)
                    .mode(mode | 0o600)
                    .open(&path)?;
                self.file = Some((path, entry.name.clone()));
                file.set_len(*length)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEGIN: OutPiece = OutPiece::Begin {
        is_last: false,
        is_in_memory: true,
    };

    fn add(files: &mut NodeFiles, name: &[u8], kind: OutKind) {
        let entry = OutEntry {
            name: name.into(),
            kind,
            mode: 0o644,
            owner: (0, 0),
            modified: (0, 0),
        };
        files.write(OutPiece::Entry(entry)).unwrap();
        let bytes = b"x".into();
        files.write(OutPiece::Bytes { offset: 0, bytes }).unwrap();
    }

    #[test]
    fn nothing_lands_outside() {
        let folder = tempfile::tempdir().unwrap();
        let victim = folder.path().join("victim");
        let mut files = NodeFiles::new(folder.path().join("out"));
        fs::write(&victim, "mine").unwrap();
        files.write(BEGIN).unwrap();
        add(&mut files, b"up", OutKind::Link(b"..".into()));
        add(&mut files, b"link", OutKind::Link(b"../victim".into()));
        assert_eq!(files.loss, None);
        for name in [
            &b"../victim"[..],
            victim.as_os_str().as_bytes(),
            b"up/victim",
            b"up/new",
            b"link",
            b"",
        ] {
            for kind in [OutKind::Folder, OutKind::File { length: 1 }] {
                add(&mut files, name, kind);
                assert!(files.loss.take().is_some());
            }
        }
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
        assert_eq!(fs::read_to_string(victim).unwrap(), "mine");
    }

    #[test]
    fn a_copy_that_is_cut_off_leaves_the_last_whole_one() {
        let folder = tempfile::tempdir().unwrap();
        let mut files = NodeFiles::new(folder.path().join("out"));
        for name in ["first", "second", "cut off"] {
            files.write(BEGIN).unwrap();
            add(&mut files, name.as_bytes(), OutKind::File { length: 1 });
            if name != "cut off" {
                files.write(OutPiece::End).unwrap();
            }
        }
        files.finish().unwrap();
        let all = walkdir::WalkDir::new(&folder).min_depth(1).into_iter();
        let names = Vec::from_iter(all.map(|entry| entry.unwrap().file_name().to_owned()));
        assert_eq!(names, ["out", "second"]);
    }
}
