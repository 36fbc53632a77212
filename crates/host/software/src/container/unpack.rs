//! Turns an image's files into its root, and checks each against its digest on the way.

use std::io::{BufRead, BufReader, Read};

use serde::{Deserialize, Serialize};
use vtsim_formats::{Compression, decompress};

use super::config::{Config, ConfigFile};
use super::digest::{Digest, Hashing};
use super::files::Files;
use super::layer::Layer;
use super::manifest::{Blob, Manifest};
use super::{docker, oci};
use crate::failure::{Failure, refuse};
use crate::limits::{MAX_LAYERS, Room};
use crate::store::{DataFile, Unpacked};
use crate::tarball::Tree;

/// Only skopeo's `dir:` format has this file.
const SKOPEO_MARK: &str = "version";
const BUFFER_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
pub struct Details {
    pub config: Config,
    pub digest: String,
    /// The level of x86-64 that it needs, if that is above the baseline.
    pub level: Option<String>,
}

pub fn unpack(
    files: &Files,
    data: &mut DataFile,
    mut room: Room,
) -> Result<Unpacked<Details>, Failure> {
    let manifest = find_manifest(files)?;
    let (config, config_digest): (ConfigFile, _) = manifest.config.read_json(files)?;
    if !config.platform.is_ours() {
        return oci::refuse_foreign(&config.platform.to_string());
    }
    let diff_ids = config.rootfs.diff_ids.iter().flatten();
    let diff_ids = diff_ids
        .map(|id| Digest::parse(id))
        .collect::<Result<Vec<_>, _>>()?;
    check_layers(files, &manifest.layers, diff_ids.len())?;
    let details = Details {
        level: config.platform.level().map(String::from),
        digest: manifest.digest.unwrap_or(config_digest).to_string(),
        config: config.into_config()?,
    };

    let mut tree = Tree::default();
    for (number, (blob, diff_id)) in (1..).zip(manifest.layers.iter().zip(&diff_ids)) {
        let content = files.open(&blob.name)?;
        read_layer(content, blob, diff_id, data, &mut room)
            .and_then(|layer| Ok(layer.put_on(&mut tree, &mut room)?))
            .map_err(|failure| {
                failure.after(format!("has a bad layer {number} ({})", blob.name))
            })?;
    }
    Ok(Unpacked {
        archive: tree.archive,
        details,
    })
}

/// Docker has written both an OCI index and its own list since version 25.
fn find_manifest(files: &Files) -> Result<Manifest, Failure> {
    if files.has(oci::INDEX) {
        match oci::read_layout(files)? {
            Some(manifest) => return Ok(manifest),
            None if files.has(docker::LIST) => {}
            None => return refuse("holds no image"),
        }
    }
    if !files.has(docker::LIST) {
        refuse("has no manifest.json: it is cut off, or from before Docker 1.10; save it again")
    } else if files.has(SKOPEO_MARK) {
        oci::read_copy(files, docker::LIST)
    } else {
        docker::read(files)
    }
}

/// Finds what it can before any layer is unpacked.
fn check_layers(files: &Files, layers: &[Blob], diff_ids: usize) -> Result<(), Failure> {
    let count = layers.len();
    if count > MAX_LAYERS {
        return refuse(format!(
            "has {count} layers, over the limit of {MAX_LAYERS}"
        ));
    }
    if count != diff_ids {
        return refuse(format!(
            "is damaged: the number of layers is {count} in its manifest, and {diff_ids} in its configuration"
        ));
    }
    for layer in layers {
        files.open(&layer.name)?;
    }
    Ok(())
}

fn read_layer(
    content: impl Read,
    blob: &Blob,
    diff_id: &Digest,
    data: &mut DataFile,
    room: &mut Room,
) -> Result<Layer, Failure> {
    let mut stored = Hashing::new(content);
    let mut buffered = BufReader::with_capacity(BUFFER_BYTES, &mut stored);
    // A plain layer has one digest for both purposes.
    let (layer, unpacked_digest) = if Compression::of(buffered.fill_buf()?).is_some() {
        let mut tar = Hashing::new(decompress(buffered)?);
        let layer = Layer::read(BufReader::with_capacity(BUFFER_BYTES, &mut tar), data, room)?;
        (layer, Some(tar.digest()))
    } else {
        (Layer::read(buffered, data, room)?, None)
    };
    let stored_digest = stored.digest();
    blob.check(&stored_digest)?;
    match unpacked_digest.unwrap_or(stored_digest) {
        found if found == *diff_id => Ok(layer),
        found => refuse(format!("its content's digest is {found}, not {diff_id}")),
    }
}
