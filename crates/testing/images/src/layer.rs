//! A layer, as a list of members. Nothing is checked, so a test can make a hostile one.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tar::{EntryType, Header};

/// What a header has room for. Longer names go in pax records.
const SHORT_NAME_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    /// As one gzip member or zstd frame.
    pub fn apply(self, bytes: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.copy(bytes, &mut out).unwrap();
        out
    }

    pub(crate) fn copy(self, mut from: impl Read, mut to: impl Write) -> io::Result<()> {
        match self {
            Self::None => io::copy(&mut from, &mut to).map(drop),
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(to, flate2::Compression::fast());
                io::copy(&mut from, &mut encoder)?;
                encoder.try_finish()
            }
            Self::Zstd => zstd::stream::copy_encode(from, to, 1),
        }
    }
}

#[derive(Clone)]
enum Data {
    Bytes(Vec<u8>),
    HostFile(PathBuf),
}

#[derive(Clone)]
struct Member {
    header: Header,
    records: Vec<(String, Vec<u8>)>,
    data: Data,
}

/// Members are owned by root and from time 0. Files have the mode 644, and folders 755.
#[derive(Clone, Default)]
pub struct Layer {
    members: Vec<Member>,
    /// Stands for the whole tar.
    verbatim: Option<Vec<u8>>,
}

impl Layer {
    pub fn new() -> Self {
        Self::default()
    }

    /// Exactly these bytes, whether they are a tar or not.
    pub fn from_tar(tar: impl Into<Vec<u8>>) -> Self {
        Self {
            members: Vec::new(),
            verbatim: Some(tar.into()),
        }
    }

    /// The files, folders and links in `folder`, with their modes and hard links. The files are read
    /// when the layer is written, and never held in memory.
    pub fn from_folder(folder: &Path) -> Self {
        let (mut layer, mut first_names) = (Self::new(), HashMap::new());
        for entry in walkdir::WalkDir::new(folder)
            .min_depth(1)
            .sort_by_file_name()
        {
            let source = entry.unwrap().into_path();
            let path = source.strip_prefix(folder).unwrap();
            let file = source.symlink_metadata().unwrap();
            let first_name = first_names
                .entry((file.dev(), file.ino()))
                .or_insert(path.to_owned());
            layer = match file.file_type() {
                kind if kind.is_dir() => layer.folder(path),
                kind if kind.is_symlink() => layer.symlink(path, fs::read_link(&source).unwrap()),
                kind if kind.is_file() && first_name != path => layer.hard_link(path, first_name),
                kind if kind.is_file() => layer.host_file(path, &source),
                _ => continue,
            }
            .mode(file.mode() & 0o7777);
        }
        layer
    }

    pub fn file(self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Self {
        let mut layer = self.add(EntryType::Regular, path.as_ref(), 0o644);
        layer.last().data = Data::Bytes(content.as_ref().into());
        layer
    }

    /// A copy of `source`, with its mode.
    pub fn host_file(self, path: impl AsRef<Path>, source: impl AsRef<Path>) -> Self {
        let mode = source.as_ref().metadata().unwrap().mode() & 0o7777;
        let mut layer = self.add(EntryType::Regular, path.as_ref(), mode);
        layer.last().data = Data::HostFile(source.as_ref().into());
        layer
    }

    pub fn folder(self, path: impl AsRef<Path>) -> Self {
        self.add(EntryType::Directory, path.as_ref(), 0o755)
    }

    pub fn symlink(self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Self {
        self.add(EntryType::Symlink, path.as_ref(), 0o777)
            .target(target.as_ref())
    }

    pub fn hard_link(self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Self {
        self.add(EntryType::Link, path.as_ref(), 0o644)
            .target(target.as_ref())
    }

    pub fn device(self, path: impl AsRef<Path>) -> Self {
        self.add(EntryType::Char, path.as_ref(), 0o600)
    }

    /// Hides what lower layers have at `path`.
    pub fn whiteout(self, path: &str) -> Self {
        let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
        self.file(format!("{folder}.wh.{name}"), "")
    }

    /// Hides what lower layers have in `folder`.
    pub fn opaque(self, folder: &str) -> Self {
        self.file(Path::new(folder).join(".wh..wh..opq"), "")
    }

    /// Of the last member.
    pub fn mode(mut self, mode: u32) -> Self {
        self.last().header.set_mode(mode);
        self
    }

    /// Of the last member.
    pub fn owner(mut self, user: u32, group: u32) -> Self {
        self.last().header.set_uid(user.into());
        self.last().header.set_gid(group.into());
        self
    }

    /// Of the last member, in seconds since 1970.
    pub fn modified(mut self, seconds: u64) -> Self {
        self.last().header.set_mtime(seconds);
        self
    }

    /// Gives the last member an extended attribute.
    pub fn xattr(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.pax(&format!("SCHILY.xattr.{name}"), value)
    }

    /// Gives the last member a pax record.
    pub fn pax(mut self, key: &str, value: impl AsRef<[u8]>) -> Self {
        self.last()
            .records
            .push((key.into(), value.as_ref().into()));
        self
    }

    pub fn to_tar(&self) -> Vec<u8> {
        let mut tar = Vec::new();
        self.write_tar(&mut tar).unwrap();
        tar
    }

    pub fn write_tar(&self, mut out: impl Write) -> io::Result<()> {
        if let Some(tar) = &self.verbatim {
            return out.write_all(tar).and_then(|()| out.flush());
        }
        let mut tar = tar::Builder::new(out);
        for member in &self.members {
            let records = member.records.iter();
            tar.append_pax_extensions(records.map(|(key, value)| (&key[..], &value[..])))?;
            let (length, content): (u64, Box<dyn Read>) = match &member.data {
                Data::Bytes(bytes) => (bytes.len() as u64, Box::new(&bytes[..])),
                Data::HostFile(path) => (path.metadata()?.len(), Box::new(File::open(path)?)),
            };
            let mut header = member.header.clone();
            header.set_size(length);
            header.set_cksum();
            tar.append(&header, content)?;
        }
        tar.into_inner()?.flush()
    }

    fn add(mut self, kind: EntryType, path: &Path, mode: u32) -> Self {
        let mut header = Header::new_ustar();
        header.set_entry_type(kind);
        let fits = put_name(&mut header.as_old_mut().name, path);
        self.members.push(Member {
            header,
            records: Vec::new(),
            data: Data::Bytes(Vec::new()),
        });
        let layer = self.mode(mode).owner(0, 0).modified(0);
        match fits {
            true => layer,
            false => layer.pax("path", path.as_os_str().as_bytes()),
        }
    }

    fn target(mut self, target: &Path) -> Self {
        match put_name(&mut self.last().header.as_old_mut().linkname, target) {
            true => self,
            false => self.pax("linkpath", target.as_os_str().as_bytes()),
        }
    }

    fn last(&mut self) -> &mut Member {
        self.members.last_mut().expect("the layer has a member")
    }
}

/// Returns whether all of it fits. The tar crate's own setters refuse `..` and absolute paths.
fn put_name(field: &mut [u8; SHORT_NAME_BYTES], name: &Path) -> bool {
    (&mut field[..])
        .write_all(name.as_os_str().as_bytes())
        .is_ok()
}
