//! An image, and the formats that it can be written in.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::BufWriter;
use std::os::unix::fs::symlink;
use std::path::Path;

use serde_json::{Value, json};

use crate::layer::{Compression, Layer};
use crate::layout::{Layout, digest_of};

const TAG: &str = "example.test/app:1";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    OciFolder,
    OciArchive,
    /// As since Docker 25: an OCI archive that also has a `manifest.json`.
    DockerSave,
    /// As before: a folder for each layer, which is never compressed. A repeated layer is a link.
    LegacyDockerSave,
}

impl Format {
    pub const ALL: [Self; 4] = [
        Self::OciFolder,
        Self::OciArchive,
        Self::DockerSave,
        Self::LegacyDockerSave,
    ];
}

#[derive(Clone)]
pub struct Image {
    layers: Vec<Layer>,
    config: Value,
    platform: Value,
    compression: Compression,
}

/// The descriptors of an image in a layout.
struct Added {
    manifest: Value,
    config: Value,
    layers: Vec<Value>,
}

impl Image {
    /// For linux/amd64, with plain layers, the lowest first.
    pub fn new(layers: impl IntoIterator<Item = Layer>) -> Self {
        Self {
            layers: layers.into_iter().collect(),
            config: json!({}),
            platform: json!({"os": "linux", "architecture": "amd64"}),
            compression: Compression::None,
        }
    }

    /// The object that has `Entrypoint`, `Cmd`, `Env`, `User`, `WorkingDir` and `Healthcheck`.
    pub fn config(self, config: Value) -> Self {
        Self { config, ..self }
    }

    /// Such as `linux/arm64` or `linux/amd64/v3`.
    pub fn platform(self, platform: &str) -> Self {
        let parts = ["os", "architecture", "variant"]
            .into_iter()
            .zip(platform.split('/'));
        Self {
            platform: parts.collect(),
            ..self
        }
    }

    pub fn compression(self, compression: Compression) -> Self {
        Self {
            compression,
            ..self
        }
    }

    /// Gives its manifest's descriptor, with its platform.
    pub fn add_to(&self, layout: &Layout) -> Value {
        self.add_parts(layout).manifest
    }

    /// Gives the digest of its manifest, or in the legacy format that of its configuration.
    pub fn write(&self, format: Format, path: &Path) -> String {
        if format == Format::OciFolder {
            return self.write_unpacked(format, path);
        }
        let folder = tempfile::tempdir_in(path.parent().unwrap()).unwrap();
        let digest = self.write_unpacked(format, folder.path());
        let mut tar = tar::Builder::new(BufWriter::new(File::create(path).unwrap()));
        tar.follow_symlinks(false);
        tar.sparse(false);
        for entry in walkdir::WalkDir::new(&folder)
            .min_depth(1)
            .sort_by_file_name()
        {
            let file = entry.unwrap().into_path();
            tar.append_path_with_name(&file, file.strip_prefix(&folder).unwrap())
                .unwrap();
        }
        tar.into_inner().unwrap().into_inner().unwrap();
        digest
    }

    /// Writes into `folder` what the archive of that format would hold.
    pub fn write_unpacked(&self, format: Format, folder: &Path) -> String {
        if format == Format::LegacyDockerSave {
            return self.write_legacy(folder);
        }
        let layout = Layout::new(folder);
        let mut added = self.add_parts(&layout);
        added.manifest["annotations"] = json!({"io.containerd.image.name": TAG});
        layout.set_top(std::slice::from_ref(&added.manifest));
        if format == Format::DockerSave {
            let layers = Vec::from_iter(added.layers.iter().map(Layout::name_of));
            write_list(folder, &Layout::name_of(&added.config), &layers);
        }
        added.manifest["digest"].as_str().unwrap().into()
    }

    fn add_parts(&self, layout: &Layout) -> Added {
        let add = |layer| layout.add_layer(layer, self.compression);
        let (layers, diff_ids): (Vec<_>, Vec<_>) = self.layers.iter().map(add).unzip();
        let media_type = "application/vnd.oci.image.config.v1+json";
        let config = layout.add_blob(media_type, self.config_file(&diff_ids));
        let mut manifest = layout.add_manifest(&config, &layers);
        manifest["platform"] = self.platform.clone();
        Added {
            manifest,
            config,
            layers,
        }
    }

    fn write_legacy(&self, folder: &Path) -> String {
        fs::create_dir_all(folder).unwrap();
        let (mut names, mut diff_ids, mut first_names) = (Vec::new(), Vec::new(), HashMap::new());
        for (number, layer) in self.layers.iter().enumerate() {
            let name = format!("{number:064x}/layer.tar");
            let path = folder.join(&name);
            fs::create_dir(path.parent().unwrap()).unwrap();
            layer
                .write_tar(BufWriter::new(File::create(&path).unwrap()))
                .unwrap();
            let diff_id = digest_of(File::open(&path).unwrap());
            let first_name = first_names.entry(diff_id.clone()).or_insert(name.clone());
            if *first_name != name {
                fs::remove_file(&path).unwrap();
                symlink(format!("../{first_name}"), &path).unwrap();
            }
            names.push(name);
            diff_ids.push(diff_id);
        }
        let config = self.config_file(&diff_ids);
        let digest = digest_of(config.as_bytes());
        let config_name = format!("{}.json", digest.trim_start_matches("sha256:"));
        fs::write(folder.join(&config_name), config).unwrap();
        write_list(folder, &config_name, &names);
        digest
    }

    fn config_file(&self, diff_ids: &[String]) -> String {
        let mut file = self.platform.clone();
        file["config"] = self.config.clone();
        file["rootfs"] = json!({"type": "layers", "diff_ids": diff_ids});
        file.to_string()
    }
}

fn write_list(folder: &Path, config: &str, layers: &[String]) {
    let list = json!([{"Config": config, "RepoTags": [TAG], "Layers": layers}]);
    fs::write(folder.join("manifest.json"), list.to_string()).unwrap();
}
