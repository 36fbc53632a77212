//! What every format says of an image, and how its JSON files are read.

use serde::de::DeserializeOwned;
use vtsim_formats::read_bounded;

use super::digest::Digest;
use super::files::Files;
use crate::failure::{Failure, refuse};
use crate::limits::MAX_JSON_MIB;

pub struct Manifest {
    /// None in `docker save`'s own format, whose list of images is no part of any.
    pub digest: Option<Digest>,
    pub config: Blob,
    /// The lowest comes first.
    pub layers: Vec<Blob>,
}

/// One of an image's files.
pub struct Blob {
    pub name: String,
    /// What it must hash to, if the image says.
    pub digest: Option<Digest>,
}

impl Blob {
    pub fn unchecked(name: &str) -> Self {
        Self {
            name: name.into(),
            digest: None,
        }
    }

    /// The cause continues a sentence whose subject is the blob.
    pub fn check(&self, found: &Digest) -> Result<(), Failure> {
        match &self.digest {
            Some(digest) if digest != found => {
                refuse(format!("its digest is {found}, not {digest}"))
            }
            _ => Ok(()),
        }
    }

    /// Gives its digest too.
    pub fn read_json<T: DeserializeOwned>(&self, files: &Files) -> Result<(T, Digest), Failure> {
        let content = files.open(&self.name)?;
        let read = || {
            let bytes = read_bounded(content, MAX_JSON_MIB)?;
            let digest = Digest::of(&bytes);
            self.check(&digest)?;
            match serde_json::from_slice(&bytes) {
                Ok(value) => Ok((value, digest)),
                Err(error) => refuse(error.to_string()),
            }
        };
        read().map_err(|failure| failure.after(format!("has a bad {}", self.name)))
    }
}

pub fn refuse_several<T>(names: &[String]) -> Result<T, Failure> {
    refuse(format!(
        "holds {} images; save one of them by itself: {}",
        names.len(),
        names.join(", ")
    ))
}
