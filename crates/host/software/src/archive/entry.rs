//! What an archive holds under one name.
//!
//! Clones of a file's entry share its content, and that is what makes them hard links. Files that
//! only have equal contents stay apart, so that writing to one does not change the other.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use vtsim_rig::AtPath;

use crate::error::SoftwareError;

/// A day before the default `start_date`. The host's dates would be in the node's future, and would
/// make a run depend on when its files were checked out.
const FILE_DATE: u32 = 946_598_400;

#[derive(Clone, Debug)]
pub enum Content {
    Folder,
    /// A symbolic link.
    Link(PathBuf),
    Bytes(Rc<[u8]>),
    Copy(Rc<HostFile>),
    Slice(Rc<Slice>),
    Console,
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub content: Content,
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: u32,
    pub xattrs: Xattrs,
}

/// Extended attributes, by their whole names, such as `security.capability`.
pub type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

/// Part of a file of ours. That stays open, so it may be removed meanwhile.
#[derive(Debug)]
pub struct Slice {
    pub file: Arc<File>,
    pub offset: u64,
    pub length: u64,
}

/// Equal for the names of one file. It is an address, so it must not reach the output.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct FileId(*const ());

/// A device's number, and an inode's on it.
type HostInode = (u64, u64);

#[derive(Debug)]
pub struct HostFile {
    pub path: PathBuf,
    length: u64,
    inode: HostInode,
}

/// The files with several names that one tree on the host has shown so far.
#[derive(Default)]
pub struct HardLinks(HashMap<HostInode, Rc<HostFile>>);

impl HostFile {
    /// What `path` leads to.
    pub fn at(path: &Path) -> Result<Self, SoftwareError> {
        let metadata = File::open(path)
            .and_then(|file| file.metadata())
            .at("read", path)?;
        Ok(Self {
            path: path.into(),
            length: metadata.len(),
            inode: (metadata.dev(), metadata.ino()),
        })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.inode == other.inode
    }
}

impl From<Content> for Entry {
    fn from(content: Content) -> Self {
        Self {
            content,
            mode: 0o755,
            owner: (0, 0),
            modified: FILE_DATE,
            xattrs: BTreeMap::new(),
        }
    }
}

impl Entry {
    pub fn text(text: &str, mode: u32) -> Self {
        Self {
            mode,
            ..Content::Bytes(text.as_bytes().into()).into()
        }
    }

    /// The file, folder or link at `source`, owned by root. None for a device or the like.
    /// `metadata` is of `source` itself, not of what it links to.
    pub fn from_host(
        source: &Path,
        metadata: &Metadata,
        hard_links: &mut HardLinks,
    ) -> Result<Option<Self>, SoftwareError> {
        let content = match metadata.file_type() {
            kind if kind.is_dir() => Content::Folder,
            kind if kind.is_symlink() => Content::Link(fs::read_link(source).at("read", source)?),
            kind if kind.is_file() => {
                let mut file = Rc::new(HostFile::at(source)?);
                if metadata.nlink() > 1 {
                    file = hard_links.0.entry(file.inode).or_insert(file).clone();
                }
                Content::Copy(file)
            }
            _ => return Ok(None),
        };
        Ok(Some(Self {
            mode: metadata.mode() & 0o7777,
            ..content.into()
        }))
    }

    pub fn is_folder(&self) -> bool {
        matches!(self.content, Content::Folder)
    }

    /// None unless it is a regular file.
    pub fn file_id(&self) -> Option<FileId> {
        match &self.content {
            Content::Bytes(bytes) => Some(FileId(Rc::as_ptr(bytes).cast())),
            Content::Copy(file) => Some(FileId(Rc::as_ptr(file).cast())),
            Content::Slice(slice) => Some(FileId(Rc::as_ptr(slice).cast())),
            Content::Folder | Content::Link(_) | Content::Console => None,
        }
    }

    pub fn length(&self) -> u64 {
        match &self.content {
            Content::Copy(file) => file.length,
            Content::Slice(slice) => slice.length,
            Content::Bytes(bytes) => bytes.len() as u64,
            Content::Link(target) => target.as_os_str().len() as u64,
            Content::Folder | Content::Console => 0,
        }
    }
}
