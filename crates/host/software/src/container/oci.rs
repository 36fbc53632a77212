//! Finds the image for linux/amd64 among OCI's indexes and manifests. Those of Docker's registry
//! format differ only in their media types.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use super::config::{ConfigFile, Platform};
use super::digest::Digest;
use super::files::Files;
use super::manifest::{Blob, Manifest, refuse_several};
use crate::failure::{Failure, refuse};

pub const INDEX: &str = "index.json";
/// How many indexes and manifests are read in the search.
const MAX_DOCUMENTS: usize = 64;
const CONFIG_TYPES: [&str; 3] = [
    "application/vnd.oci.image.config.v1+json",
    "application/vnd.docker.container.image.v1+json",
    "application/octet-stream",
];
/// The fuller name comes first.
const NAME_KEYS: [&str; 2] = [
    "io.containerd.image.name",
    "org.opencontainers.image.ref.name",
];
/// These mark what is only about an image, such as its provenance.
const ATTACHMENT_KEYS: [&str; 2] = [
    "vnd.docker.reference.type",
    "io.containerd.manifest.subject",
];

/// An index or a manifest. Its media type need not say which.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Document {
    schema_version: Option<u32>,
    manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Descriptor {
    digest: String,
    media_type: Option<String>,
    artifact_type: Option<String>,
    platform: Option<Platform>,
    annotations: Option<BTreeMap<String, String>>,
}

impl Descriptor {
    fn annotation(&self, keys: &[&str]) -> Option<&String> {
        keys.iter()
            .find_map(|key| self.annotations.as_ref()?.get(*key))
    }

    fn is_attachment(&self) -> bool {
        let is_other = |kind: &str| !kind.is_empty() && !CONFIG_TYPES.contains(&kind);
        self.annotation(&ATTACHMENT_KEYS).is_some()
            || self.platform.as_ref().is_some_and(Platform::is_unknown)
            || self.artifact_type.as_deref().is_some_and(is_other)
    }

    fn level(&self) -> Option<&str> {
        self.platform.as_ref()?.level()
    }

    fn name(&self) -> String {
        self.annotation(&NAME_KEYS).unwrap_or(&self.digest).clone()
    }
}

/// An OCI layout. None if its index is empty, as some versions of Docker leave it.
pub fn read_layout(files: &Files) -> Result<Option<Manifest>, Failure> {
    let (index, _): (Document, _) = Blob::unchecked(INDEX).read_json(files)?;
    let Some(entries) = index.manifests.filter(|entries| !entries.is_empty()) else {
        return Ok(None);
    };
    let mut search = Search::new(files, "blobs/sha256/");
    let candidates = search.candidates(entries);
    // At the top, entries that their platforms do not tell apart are different images.
    let equals = (candidates.iter()).filter(|entry| entry.level() == candidates[0].level());
    let names = Vec::from_iter(equals.map(Descriptor::name));
    if names.len() > 1 {
        return refuse_several(&names);
    }
    let found = search.first_among(candidates)?;
    search.finish(found).map(Some)
}

/// What `skopeo copy` writes to `dir:`, which is a registry's manifest and blobs as they came.
pub fn read_copy(files: &Files, manifest: &str) -> Result<Manifest, Failure> {
    let mut search = Search::new(files, "");
    let found = search.look_in(&Blob::unchecked(manifest))?;
    search.finish(found)
}

struct Search<'a> {
    files: &'a Files,
    /// What comes before a blob's hex digits in its name.
    prefix: &'static str,
    documents: usize,
    /// The platforms that were passed over.
    foreign: BTreeSet<String>,
    /// The first entry for our platform that was not saved with its index.
    absent: Option<String>,
}

impl<'a> Search<'a> {
    fn new(files: &'a Files, prefix: &'static str) -> Self {
        Self {
            files,
            prefix,
            documents: 0,
            foreign: BTreeSet::new(),
            absent: None,
        }
    }

    /// The entries that may be for our platform, each once, with the baseline first.
    fn candidates(&mut self, mut entries: Vec<Descriptor>) -> Vec<Descriptor> {
        let mut seen = BTreeSet::new();
        entries.retain(|entry| match &entry.platform {
            _ if entry.is_attachment() => false,
            Some(platform) if !platform.is_ours() => {
                self.foreign.insert(platform.to_string());
                false
            }
            _ => seen.insert(entry.digest.clone()),
        });
        entries.sort_by(|a, b| a.level().cmp(&b.level()));
        entries
    }

    fn first_among(&mut self, candidates: Vec<Descriptor>) -> Result<Option<Manifest>, Failure> {
        for entry in candidates {
            let blob = self.blob(&entry)?;
            if !self.files.has(&blob.name) {
                self.absent.get_or_insert(blob.name);
            } else if let Some(found) = self.look_in(&blob)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn look_in(&mut self, blob: &Blob) -> Result<Option<Manifest>, Failure> {
        self.documents += 1;
        if self.documents > MAX_DOCUMENTS {
            return refuse(format!(
                "is over the limit of {MAX_DOCUMENTS} indexes and manifests"
            ));
        }
        let (document, digest): (Document, _) = blob.read_json(self.files)?;
        if document.schema_version == Some(1) {
            return refuse("has a manifest of the obsolete schema 1; build and push it again");
        }
        let Some(config) = document.config else {
            let candidates = self.candidates(document.manifests.unwrap_or_default());
            return self.first_among(candidates);
        };
        if let Some(kind) = &config.media_type
            && !CONFIG_TYPES.contains(&kind.as_str())
        {
            return refuse(format!("is not a container image, but {kind}"));
        }
        // An index need not give a platform, or may give a wrong one.
        let config = self.blob(&config)?;
        let (ConfigFile { platform, .. }, _) = config.read_json(self.files)?;
        if !platform.is_ours() {
            self.foreign.insert(platform.to_string());
            return Ok(None);
        }
        let layer = |layer: &Descriptor| match &layer.media_type {
            Some(kind) if kind.ends_with("+encrypted") => {
                refuse("has encrypted layers; decrypt it with `skopeo copy`")
            }
            _ => self.blob(layer),
        };
        let layers = document.layers.iter().flatten().map(layer);
        Ok(Some(Manifest {
            digest: Some(digest),
            config,
            layers: layers.collect::<Result<_, _>>()?,
        }))
    }

    fn blob(&self, descriptor: &Descriptor) -> Result<Blob, Failure> {
        let digest = Digest::parse(&descriptor.digest)?;
        Ok(Blob {
            name: format!("{}{}", self.prefix, digest.hex()),
            digest: Some(digest),
        })
    }

    fn finish(self, found: Option<Manifest>) -> Result<Manifest, Failure> {
        match (found, self.absent) {
            (Some(manifest), _) => Ok(manifest),
            (None, Some(name)) => refuse(format!(
                "lacks the file {name}, its manifest for linux/amd64; save it with `--platform linux/amd64`"
            )),
            (None, None) if self.foreign.is_empty() => refuse("holds no image"),
            (None, None) => refuse_foreign(&Vec::from_iter(self.foreign).join(", ")),
        }
    }
}

pub fn refuse_foreign<T>(platforms: &str) -> Result<T, Failure> {
    refuse(format!("is for {platforms}, and a node runs linux/amd64"))
}
