//! Reads container images: what `docker save` writes, OCI archives and folders, and what was pulled.
//!
//! | job | modules |
//! |---|---|
//! | Getting at an image | `files` opens a tar or a folder. `registry` pulls what a `reference` names. |
//! | Its description | `oci` or `docker` finds its `manifest`, which names its `config` and layers, each by a `digest`. |
//! | Its root | `unpack` checks each `layer`, and puts it on those below. |
//!
//! No name in a layer is ever used on the host: the root exists only as an index and a file of data.

mod config;
mod digest;
mod docker;
mod files;
mod layer;
mod manifest;
mod oci;
mod reference;
mod registry;
#[cfg(test)]
mod tests;
mod unpack;

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use vtsim_plan::ContainerSource;
use vtsim_rig::{AtPath, Progress, cache};

use crate::archive::Archive;
use crate::error::SoftwareError;
use crate::failure::{Failure, refuse};
use crate::limits::Room;
use crate::store::Store;
pub use config::Config;
pub use registry::Origin;
pub(crate) use {files::Files, layer::Layer, unpack::unpack};

pub struct Container {
    /// Its files are slices of one open file.
    pub root: Archive,
    pub config: Config,
    /// `sha256:…`. For a pulled image it is what the registry calls it. For another it is that of the
    /// manifest, or of the configuration if there is no manifest.
    pub digest: String,
}

/// It never uses the network, so an image in a registry must have been pulled. What can run but may
/// be a mistake goes into `notes`.
pub fn read(source: &ContainerSource, notes: &mut Vec<String>) -> Result<Container, SoftwareError> {
    let store = Store::of_user()?;
    match source {
        ContainerSource::Path(path) => read_path(store, path, &path.display().to_string(), notes),
        ContainerSource::Registry(reference) => {
            read_pulled(store, &cache::location()?, reference, notes)
        }
    }
}

/// False too if the cache's copy is damaged.
pub fn is_pulled(reference: &str) -> bool {
    cache::location().is_ok_and(|cache| registry::find(&cache, reference).is_some())
}

/// It asks the registry even if the image has been pulled before.
pub fn pull(
    reference: &str,
    interrupted: Arc<AtomicBool>,
    progress: &dyn Progress,
) -> Result<(), SoftwareError> {
    registry::pull(
        "skopeo",
        &cache::location()?,
        reference,
        interrupted,
        progress,
    )
}

fn read_pulled(
    store: &Store,
    cache: &Path,
    reference: &str,
    notes: &mut Vec<String>,
) -> Result<Container, SoftwareError> {
    let name = format!("docker://{reference}");
    let Some((place, Origin { digest, .. })) = registry::find(cache, reference) else {
        return Err(SoftwareError::BadInput(format!(
            "{name} has not been pulled"
        )));
    };
    let container = read_path(store, &place, &name, notes)?;
    Ok(Container {
        digest,
        ..container
    })
}

/// `name` is what the user calls it.
fn read_path(
    store: &Store,
    path: &Path,
    name: &str,
    notes: &mut Vec<String>,
) -> Result<Container, SoftwareError> {
    let named = |failure: Failure| failure.of(format!("the image {name}"));
    let folder = match fs::metadata(path).at("read", path)? {
        found if found.is_file() => Ok(None),
        found if found.is_dir() => Files::in_folder(path).map(Some),
        _ => refuse("is neither a file nor a folder"),
    };
    let folder = folder.map_err(named)?;
    let image = store.find_or_unpack("image", path, |data| {
        let stored_bytes = stored_bytes(path);
        let files = match folder {
            Some(folder) => folder,
            None => Files::in_tar(
                File::open(path).at("read", path)?,
                Room::for_image(stored_bytes),
            )
            .map_err(named)?,
        };
        unpack(&files, data, Room::for_image(stored_bytes)).map_err(named)
    })?;
    if image.archive.is_empty() {
        notes.push(format!("the image {name} has no files"));
    }
    if let Some(level) = image.details.level {
        notes.push(format!(
            "the image {name} is for amd64/{level}, so it may use instructions that a node lacks"
        ));
    }
    Ok(Container {
        root: image.archive,
        config: image.details.config,
        digest: image.details.digest,
    })
}

/// The size of a file, or of the files in a folder.
fn stored_bytes(path: &Path) -> u64 {
    let files = walkdir::WalkDir::new(path).into_iter().flatten();
    let sizes = files.filter_map(|file| Some(fs::metadata(file.path()).ok()?.len()));
    sizes.fold(0, u64::saturating_add)
}
