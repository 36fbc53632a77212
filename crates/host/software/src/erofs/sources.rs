//! Where a file's bytes are read from during a run.
//!
//! The user may go on working meanwhile. So the files that were changed last, and are the likeliest
//! to change again, are copied or held open at the start. A change to any other ends the run.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vtsim_rig::AtPath;

use crate::archive::{Content, Entry};
use crate::error::SoftwareError;

/// These two are for all of a run's software.
const MAX_COPIED_BYTES: u64 = 64 << 20;
const MAX_HELD_FILES: usize = 100;

#[derive(Clone)]
pub enum Source {
    Bytes(Arc<[u8]>),
    /// From this offset in a file of ours.
    Slice(Arc<File>, u64),
    Host(Arc<HostFile>),
}

pub struct HostFile {
    path: PathBuf,
    version: Version,
    /// A compiler replaces its output, which leaves the old file as it was.
    held: Option<File>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Version {
    modified: (i64, i64),
    length: u64,
}

/// The user's files, as they were when the run began.
#[derive(Default)]
pub struct Snapshots {
    by_path: HashMap<PathBuf, Source>,
    copied_bytes: u64,
    held_files: usize,
}

impl Version {
    fn of(metadata: &Metadata) -> Self {
        Self {
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            length: metadata.len(),
        }
    }
}

impl Snapshots {
    pub(super) fn take<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
    ) -> Result<(), SoftwareError> {
        let mut files = Vec::new();
        for entry in entries {
            if let Content::Copy(file) = &entry.content {
                let metadata = fs::metadata(&file.path).at("read", &file.path)?;
                files.push((Reverse(Version::of(&metadata)), &*file.path));
            }
        }
        files.sort_unstable();
        for (Reverse(version), path) in files {
            if !self.by_path.contains_key(path) {
                let source = self.snapshot(path, version)?;
                self.by_path.insert(path.into(), source);
            }
        }
        Ok(())
    }

    fn snapshot(&mut self, path: &Path, version: Version) -> Result<Source, SoftwareError> {
        if self.copied_bytes + version.length <= MAX_COPIED_BYTES {
            self.copied_bytes += version.length;
            return Ok(Source::Bytes(fs::read(path).at("read", path)?.into()));
        }
        self.held_files += 1;
        let held = (self.held_files <= MAX_HELD_FILES).then(|| File::open(path));
        Ok(Source::Host(Arc::new(HostFile {
            path: path.into(),
            version,
            held: held.transpose().at("read", path)?,
        })))
    }

    /// Of a regular file that has been taken, or else of `own` bytes.
    pub(super) fn source(&self, entry: &Entry, own: Option<&[u8]>) -> Source {
        match &entry.content {
            Content::Copy(file) => self.by_path[&file.path].clone(),
            Content::Slice(slice) => Source::Slice(slice.file.clone(), slice.offset),
            Content::Bytes(bytes) => Source::Bytes(bytes[..].into()),
            _ => Source::Bytes(own.unwrap_or_default().into()),
        }
    }
}

/// As much as `source` has.
pub fn copy_from(source: &[u8], offset: u64, target: &mut [u8]) {
    let rest = usize::try_from(offset).ok().and_then(|at| source.get(at..));
    let rest = rest.unwrap_or_default();
    let length = rest.len().min(target.len());
    target[..length].copy_from_slice(&rest[..length]);
}

impl Source {
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), SoftwareError> {
        match self {
            Self::Bytes(source) => copy_from(source, offset, bytes),
            Self::Slice(file, start) => file
                .read_exact_at(bytes, start + offset)
                .at("read", Path::new("an unpacked image in the cache"))?,
            Self::Host(file) => file.read(offset, bytes)?,
        }
        Ok(())
    }
}

impl HostFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), SoftwareError> {
        let file = match &self.held {
            Some(file) => file.try_clone(),
            None => File::open(&self.path),
        };
        let file = file.at("read", &self.path)?;
        let result = file.read_exact_at(bytes, offset);
        if Version::of(&file.metadata().at("read", &self.path)?) != self.version {
            return Err(SoftwareError::BadInput(format!(
                "{} has changed since the run began, and a node has yet to read part of it",
                self.path.display()
            )));
        }
        Ok(result.at("read", &self.path)?)
    }
}
