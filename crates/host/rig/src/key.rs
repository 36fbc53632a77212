//! Hashes that name what is in the cache.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::error::{AtPath, BuildError};
use crate::files::list;

pub const HEX_DIGITS: usize = 16;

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

    /// A file's name and content, or those of all the files in a folder.
    pub fn with_tree(mut self, path: &Path) -> Result<Self, BuildError> {
        self = self.with(path.file_name().unwrap_or_default().as_encoded_bytes());
        if !path.is_dir() {
            return self.with_file(path);
        }
        for entry in list(path)? {
            self = self.with_tree(&entry)?;
        }
        Ok(self)
    }

    pub fn to_hex(&self) -> String {
        self.0.finalize().to_hex()[..HEX_DIGITS].into()
    }

    /// Whether `text` looks like what [`Key::to_hex`] gives.
    pub fn is_hex(text: &str) -> bool {
        text.len() == HEX_DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}
