//! An OCI folder, blob by blob. With it a test can make indexes of any shape.

use std::fs::{self, File};
use std::io::{BufWriter, Read};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::layer::{Compression, Layer};

const INDEX_TYPE: &str = "application/vnd.oci.image.index.v1+json";

/// `sha256:…`
pub fn digest_of(mut content: impl Read) -> String {
    let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 64 << 10]);
    while let count @ 1.. = content.read(&mut buffer).unwrap() {
        hasher.update(&buffer[..count]);
    }
    let hex = hasher
        .finalize()
        .into_iter()
        .map(|byte| format!("{byte:02x}"));
    format!("sha256:{}", hex.collect::<String>())
}

/// What is added gives its descriptor, which the caller may change before it goes into an index.
pub struct Layout {
    folder: PathBuf,
}

impl Layout {
    pub fn new(folder: &Path) -> Self {
        fs::create_dir_all(folder.join("blobs/sha256")).unwrap();
        fs::write(
            folder.join("oci-layout"),
            r#"{"imageLayoutVersion":"1.0.0"}"#,
        )
        .unwrap();
        Self {
            folder: folder.into(),
        }
    }

    /// Relative to the folder.
    pub fn name_of(descriptor: &Value) -> String {
        let digest = descriptor["digest"].as_str().unwrap();
        format!("blobs/{}", digest.replace(':', "/"))
    }

    pub fn path_of(&self, descriptor: &Value) -> PathBuf {
        self.folder.join(Self::name_of(descriptor))
    }

    pub fn add_blob(&self, media_type: &str, content: impl AsRef<[u8]>) -> Value {
        let file = self.folder.join("blob");
        fs::write(&file, content).unwrap();
        self.move_in(media_type, &file)
    }

    /// Gives the layer's diff ID too.
    pub fn add_layer(&self, layer: &Layer, compression: Compression) -> (Value, String) {
        let media_type = "application/vnd.oci.image.layer.v1.tar";
        let (tar, packed) = (self.folder.join("tar"), self.folder.join("blob"));
        layer
            .write_tar(BufWriter::new(File::create(&tar).unwrap()))
            .unwrap();
        let diff_id = digest_of(File::open(&tar).unwrap());
        let suffix = match compression {
            Compression::None => return (self.move_in(media_type, &tar), diff_id),
            Compression::Gzip => "gzip",
            Compression::Zstd => "zstd",
        };
        let (from, to) = (File::open(&tar).unwrap(), File::create(&packed).unwrap());
        compression.copy(from, to).unwrap();
        fs::remove_file(tar).unwrap();
        (
            self.move_in(&format!("{media_type}+{suffix}"), &packed),
            diff_id,
        )
    }

    pub fn add_manifest(&self, config: &Value, layers: &[Value]) -> Value {
        let media_type = "application/vnd.oci.image.manifest.v1+json";
        let manifest = json!({"schemaVersion": 2, "mediaType": media_type, "config": config, "layers": layers});
        self.add_blob(media_type, manifest.to_string())
    }

    pub fn add_index(&self, entries: &[Value]) -> Value {
        self.add_blob(INDEX_TYPE, index(entries))
    }

    /// Writes `index.json`.
    pub fn set_top(&self, entries: &[Value]) {
        fs::write(self.folder.join("index.json"), index(entries)).unwrap();
    }

    fn move_in(&self, media_type: &str, file: &Path) -> Value {
        let descriptor = json!({
            "mediaType": media_type,
            "digest": digest_of(File::open(file).unwrap()),
            "size": file.metadata().unwrap().len(),
        });
        fs::rename(file, self.path_of(&descriptor)).unwrap();
        descriptor
    }
}

fn index(entries: &[Value]) -> String {
    json!({"schemaVersion": 2, "mediaType": INDEX_TYPE, "manifests": entries}).to_string()
}
