//! Writes the contents of files into one file, end to end, with holes where they are zeros.

use std::env;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vtsim_rig::{AtPath, BuildError};

use crate::archive::Slice;
use crate::failure::Failure;

const CHUNK_BYTES: usize = 64 << 10;
static ZEROS: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES];

pub struct DataFile {
    file: Arc<File>,
    /// Where the file is.
    folder: PathBuf,
    /// Where `chunk` goes.
    offset: u64,
    chunk: Vec<u8>,
    filled: usize,
}

impl DataFile {
    /// `file` is empty, and in `folder`.
    pub fn new(file: Arc<File>, folder: &Path) -> Self {
        Self {
            file,
            folder: folder.into(),
            offset: 0,
            chunk: vec![0; CHUNK_BYTES],
            filled: 0,
        }
    }

    /// One with no name, which is gone once its slices are.
    pub fn temporary() -> Result<Self, BuildError> {
        // /tmp is often in memory.
        let on_disk = env::var_os("TMPDIR").is_none().then(|| "/var/tmp".into());
        let create = |folder: PathBuf| {
            let file = tempfile::tempfile_in(&folder).at("create a file in", &folder)?;
            Ok(Self::new(file.into(), &folder))
        };
        let first = on_disk.and_then(|folder| create(folder).ok());
        first.map_or_else(|| create(env::temp_dir()), Ok)
    }

    /// The slice can be read after [`DataFile::finish`].
    pub fn append(&mut self, mut content: impl Read) -> Result<Slice, Failure> {
        let offset = self.length();
        loop {
            match content.read(&mut self.chunk[self.filled..]) {
                Ok(0) => break,
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
            if self.filled == CHUNK_BYTES {
                if self.chunk != ZEROS {
                    self.flush().map_err(Failure::Host)?;
                }
                self.offset += CHUNK_BYTES as u64;
                self.filled = 0;
            }
        }
        Ok(Slice {
            file: self.file.clone(),
            offset,
            length: self.length() - offset,
        })
    }

    fn flush(&self) -> Result<(), BuildError> {
        let written = self
            .file
            .write_all_at(&self.chunk[..self.filled], self.offset);
        written.map_err(|error| self.explain(error))
    }

    pub fn length(&self) -> u64 {
        self.offset + self.filled as u64
    }

    /// Writes what is left, and then `tail`.
    pub fn finish(self, tail: &[u8]) -> Result<Arc<File>, BuildError> {
        self.flush()?;
        // The data may end in a hole.
        let written = self.file.set_len(self.length());
        written
            .and_then(|()| self.file.write_all_at(tail, self.length()))
            .map_err(|error| self.explain(error))?;
        Ok(self.file)
    }

    fn explain(&self, error: io::Error) -> BuildError {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => BuildError::Missing {
                cause: format!("{} has no room to unpack an image", self.folder.display()),
                fix: "free some of that disk, or set VTSIM_CACHE and TMPDIR to folders on another"
                    .into(),
            },
            _ => BuildError::Io {
                action: "unpack an image in",
                path: self.folder.clone(),
                source: error,
            },
        }
    }
}
