//! Hashes that name what is in the cache.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::{AtPath, BuildError};

/// A hash of everything that a part is made from.
#[derive(Default)]
pub struct Key(blake3::Hasher);

impl Key {
    pub fn with(mut self, input: impl AsRef<[u8]>) -> Self {
        let input = input.as_ref();
        self.0.update(&input.len().to_le_bytes()).update(input);
        self
    }

    pub fn with_stream(mut self, input: impl Read) -> io::Result<Self> {
        self.0.update_reader(input)?;
        Ok(self.with("end"))
    }

    pub fn with_file(self, path: &Path) -> Result<Self, BuildError> {
        File::open(path)
            .and_then(|file| self.with_stream(file))
            .at("read", path)
    }

    pub fn to_hex(&self) -> String {
        self.0.finalize().to_hex()[..16].into()
    }
}
