//! The node's /out: sends vtctl copies of it, and gets the last one back after a restart.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use vtsim_plan::Node;
use vtsim_protocol::agent::{FromAgent, ToAgent};
use vtsim_protocol::framing::Decoder;
use vtsim_protocol::out::{OutEntry, OutKind, OutPiece};
use walkdir::WalkDir;

use crate::copying::set_modified;
use crate::dom0::Dom0;

const OUT_DIR: &str = "/out";
const PIECE_BYTES: u64 = 60 << 10;

#[derive(Default)]
pub struct Out {
    /// Whether vtctl has a copy, which even an empty folder must replace.
    has_copy: bool,
}

impl Out {
    /// Sockets, pipes and devices are left out. Programs may be at work there meanwhile.
    pub fn send(&mut self, dom0: &Dom0, node: &Node, is_last: bool) -> Result<()> {
        let is_empty = fs::read_dir(OUT_DIR).is_ok_and(|mut names| names.next().is_none());
        if !self.has_copy && (is_empty || !Path::new(OUT_DIR).is_dir()) {
            return Ok(());
        }
        self.has_copy = true;
        let send = |piece: OutPiece| dom0.send(&FromAgent::Out(piece));
        let root = real_root();
        let mut disks = node.disks.iter().map(|disk| Path::new(&disk.path));
        send(OutPiece::Begin {
            is_last,
            is_in_memory: !disks.any(|disk| disk.starts_with(&root) || root.starts_with(disk)),
        })?;
        for entry in WalkDir::new(OUT_DIR).min_depth(1).sort_by_file_name() {
            let (path, sent) = match entry {
                Ok(entry) => (entry.path().to_owned(), send_entry(entry.path(), &send)),
                Err(error) => {
                    let path = error.path().unwrap_or(Path::new(OUT_DIR)).to_owned();
                    (path, Err(io::Error::from(error).into()))
                }
            };
            match sent.map_err(anyhow::Error::downcast::<io::Error>) {
                Ok(()) => {}
                Err(Ok(error)) if error.kind() == ErrorKind::NotFound => {}
                Err(Ok(error)) => send(OutPiece::Unreadable(name_of(&path), error.to_string()))?,
                Err(Err(error)) => return Err(error),
            }
        }
        send(OutPiece::End)
    }

    /// What is on one of the node's disks stays as the disk has it.
    pub fn restore(&mut self, dom0: &mut Dom0, node: &Node) -> Result<()> {
        self.has_copy = true;
        let root = real_root();
        let is_on_disk = |path: &Path| node.disks.iter().any(|disk| path.starts_with(&disk.path));
        if is_on_disk(&root) {
            return Ok(());
        }
        fs::create_dir_all(&root)?;
        let (mut pieces, mut received) = (Decoder::default(), 0);
        let (mut file, mut times) = (None, Vec::new());
        loop {
            match pieces.pop()? {
                Some(OutPiece::Entry(entry)) => {
                    let path = root.join(OsStr::from_bytes(&entry.name));
                    file = None;
                    if !is_on_disk(&path) {
                        file = create(&path, &entry)?;
                        times.push((path, entry.modified));
                    }
                }
                Some(OutPiece::Bytes { offset, bytes }) => {
                    if let Some(file) = &file {
                        file.write_all_at(&bytes, offset)?;
                    }
                }
                Some(OutPiece::End) => break,
                Some(OutPiece::Begin { .. } | OutPiece::Unreadable(..)) => {}
                None => {
                    dom0.send(&FromAgent::OutWanted(received))?;
                    match dom0.wait_for_message()? {
                        ToAgent::Out(bytes) if !bytes.is_empty() => {
                            received += bytes.len() as u64;
                            pieces.push(&bytes);
                        }
                        _ => bail!("the copy is cut off"),
                    }
                }
            }
        }
        // Last, because a new file changes its folder's time.
        (times.iter()).try_for_each(|(path, modified)| set_modified(path, *modified))
    }
}

/// It may be a link.
fn real_root() -> PathBuf {
    fs::canonicalize(OUT_DIR).unwrap_or(OUT_DIR.into())
}

fn name_of(path: &Path) -> Vec<u8> {
    let name = path.strip_prefix(OUT_DIR).unwrap_or(path);
    name.as_os_str().as_bytes().into()
}

fn send_entry(path: &Path, send: &impl Fn(OutPiece) -> Result<()>) -> Result<()> {
    let metadata = fs::symlink_metadata(path)?;
    let begin = |kind: OutKind| send(OutPiece::Entry(entry_of(path, kind, &metadata)));
    if metadata.is_dir() {
        begin(OutKind::Folder)
    } else if metadata.is_symlink() {
        begin(OutKind::Link(
            fs::read_link(path)?.into_os_string().into_vec(),
        ))
    } else if metadata.is_file() {
        let (file, length) = (File::open(path)?, metadata.len());
        begin(OutKind::File { length })?;
        send_bytes(&file, length, send)
    } else {
        Ok(())
    }
}

fn entry_of(path: &Path, kind: OutKind, metadata: &Metadata) -> OutEntry {
    OutEntry {
        name: name_of(path),
        kind,
        mode: metadata.mode() & 0o7777,
        owner: (metadata.uid(), metadata.gid()),
        modified: (metadata.mtime(), metadata.mtime_nsec()),
    }
}

/// The holes are left out.
fn send_bytes(mut file: &File, length: u64, send: &impl Fn(OutPiece) -> Result<()>) -> Result<()> {
    let seek = move |from: u64, whence: Whence| match lseek(file, from.cast_signed(), whence) {
        Err(Errno::ENXIO) => Ok(length),
        found => io::Result::Ok(length.min(found?.cast_unsigned())),
    };
    let mut end = 0;
    while end < length {
        let start = seek(end, Whence::SeekData)?;
        end = seek(start, Whence::SeekHole)?.max(start + 1).min(length);
        file.seek(SeekFrom::Start(start))?;
        for offset in (start..end).step_by(PIECE_BYTES.try_into()?) {
            let count = PIECE_BYTES.min(end - offset);
            let mut bytes = Vec::with_capacity(count.try_into()?);
            file.take(count).read_to_end(&mut bytes)?;
            send(OutPiece::Bytes { offset, bytes })?;
        }
    }
    Ok(())
}

/// It replaces what the node's software has there. A file is returned, to be filled.
fn create(path: &Path, entry: &OutEntry) -> Result<Option<File>> {
    match fs::symlink_metadata(path).map(|old| old.is_dir()) {
        Ok(true) if entry.kind != OutKind::Folder => fs::remove_dir_all(path)?,
        Ok(false) => fs::remove_file(path)?,
        _ => {}
    }
    let mut file = None;
    match &entry.kind {
        OutKind::Folder => fs::create_dir_all(path)?,
        OutKind::Link(target) => symlink(OsStr::from_bytes(target), path)?,
        OutKind::File { length } => file.insert(File::create(path)?).set_len(*length)?,
    }
    lchown(path, Some(entry.owner.0), Some(entry.owner.1))?;
    if !path.is_symlink() {
        fs::set_permissions(path, PermissionsExt::from_mode(entry.mode))?;
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    fn pieces_of(path: &Path) -> Vec<OutPiece> {
        let pieces = RefCell::new(Vec::new());
        let send = |piece| {
            pieces.borrow_mut().push(piece);
            Ok(())
        };
        send_entry(path, &send).unwrap();
        pieces.into_inner()
    }

    #[test]
    fn a_sparse_file_comes_back_the_same_and_its_holes_are_not_sent() {
        let folder = tempfile::tempdir().unwrap();
        let [path, copy] = ["file", "copy"].map(|name| folder.path().join(name));
        let file = File::create(&path).unwrap();
        file.write_all_at(&vec![7; 150_000], 4 << 20).unwrap();
        file.write_all_at(b"start", 0).unwrap();
        file.set_len(8 << 20).unwrap();
        file.set_permissions(PermissionsExt::from_mode(0o741))
            .unwrap();

        let (mut restored, mut sent) = (None, 0);
        for piece in pieces_of(&path) {
            match piece {
                OutPiece::Entry(entry) => restored = create(&copy, &entry).unwrap(),
                OutPiece::Bytes { offset, bytes } => {
                    assert!(bytes.len() as u64 <= PIECE_BYTES);
                    sent += bytes.len();
                    restored
                        .as_ref()
                        .unwrap()
                        .write_all_at(&bytes, offset)
                        .unwrap();
                }
                other => panic!("{other:?}"),
            }
        }
        assert!(sent < 5 << 20, "{sent}");
        assert!(fs::read(&copy).unwrap() == fs::read(path).unwrap());
        assert_eq!(copy.metadata().unwrap().mode(), 0o100_741);
    }

    #[test]
    fn an_entry_replaces_one_of_another_kind_and_follows_no_link() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link, place] = ["file", "link", "place"].map(|name| folder.path().join(name));
        fs::write(&file, "kept").unwrap();
        let mode = file.metadata().unwrap().mode();
        symlink("file", &link).unwrap();
        let restore = |source: &Path| match &pieces_of(source)[0] {
            OutPiece::Entry(entry) => create(&place, entry).unwrap(),
            other => panic!("{other:?}"),
        };
        fs::create_dir_all(place.join("inner")).unwrap();
        restore(folder.path());
        assert!(place.join("inner").exists(), "folders are merged");
        restore(&link);
        assert_eq!(fs::read_link(&place).unwrap(), Path::new("file"));
        restore(&file);
        assert!(!place.is_symlink());
        assert_eq!(file.metadata().unwrap().mode(), mode);
        assert_eq!(fs::read(file).unwrap(), b"kept");
    }

    #[test]
    fn a_named_pipe_is_left_out() {
        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("pipe");
        nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
        assert_eq!(pieces_of(&pipe), []);
    }
}
