//! The SHA-256 hashes that name the parts of an image.

use std::fmt;
use std::io::{self, Read};

use sha2::{Digest as _, Sha256};

use crate::failure::{Failure, refuse};

const PREFIX: &str = "sha256:";
const HEX_DIGITS: usize = 64;

/// It holds only hex digits, so it is safe in a path.
#[derive(Clone, PartialEq)]
pub struct Digest(String);

impl Digest {
    pub fn parse(text: &str) -> Result<Self, Failure> {
        match text.strip_prefix(PREFIX).and_then(Self::from_hex) {
            Some(digest) => Ok(digest),
            None => refuse(format!("has {text:?} where a sha256 digest should be")),
        }
    }

    pub fn from_hex(hex: &str) -> Option<Self> {
        let is_hex = hex
            .bytes()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        (is_hex && hex.len() == HEX_DIGITS).then(|| Self(hex.into()))
    }

    pub fn of(bytes: &[u8]) -> Self {
        Self::finish(Sha256::new_with_prefix(bytes))
    }

    fn finish(hasher: Sha256) -> Self {
        let bytes = hasher.finalize();
        Self(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    pub fn hex(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{PREFIX}{}", self.0)
    }
}

/// Hashes what is read through it.
pub struct Hashing<R> {
    content: R,
    hasher: Sha256,
}

impl<R: Read> Hashing<R> {
    pub fn new(content: R) -> Self {
        Self {
            content,
            hasher: Sha256::new(),
        }
    }

    /// Of what has been read so far.
    pub fn digest(self) -> Digest {
        Digest::finish(self.hasher)
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.content.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}
