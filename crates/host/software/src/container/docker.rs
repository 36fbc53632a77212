//! The `manifest.json` that `docker save` writes.

use serde::Deserialize;

use super::digest::Digest;
use super::files::Files;
use super::manifest::{Blob, Manifest, refuse_several};
use crate::failure::{Failure, refuse};

pub const LIST: &str = "manifest.json";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Image {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

pub fn read(files: &Files) -> Result<Manifest, Failure> {
    let (mut images, _): (Vec<Image>, _) = Blob::unchecked(LIST).read_json(files)?;
    // Some tools list an image once for each of its tags.
    if images.iter().any(|image| image.config != images[0].config) {
        let name = |image: &Image| {
            let tag = image.repo_tags.iter().flatten().next();
            tag.unwrap_or(&image.config).clone()
        };
        return refuse_several(&Vec::from_iter(images.iter().map(name)));
    }
    let Some(image) = images.pop() else {
        return refuse("holds no image");
    };
    let hex = image.config.rsplit(['/', ':']).next().unwrap_or_default();
    let config = Blob {
        digest: Digest::from_hex(hex.trim_end_matches(".json")),
        name: image.config,
    };
    // Other names of layers look like digests too, and are not.
    let layer = |name: String| Blob {
        digest: name
            .strip_prefix("blobs/sha256/")
            .and_then(Digest::from_hex),
        name,
    };
    Ok(Manifest {
        digest: None,
        config,
        layers: image.layers.into_iter().flatten().map(layer).collect(),
    })
}
