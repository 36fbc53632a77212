//! Makes container images for tests, and serves them on loopback. Anything that fails panics.
//!
//! ```
//! use vtsim_test_images::{Format, Image, Layer, json};
//!
//! let lower = Layer::new().file("etc/motd", "hello").file("bin/app", "…").mode(0o755);
//! let image = Image::new([lower, Layer::new().whiteout("etc/motd")])
//!     .config(json!({"Entrypoint": ["/bin/app"]}));
//! let folder = tempfile::tempdir().unwrap();
//! let digest = image.write(Format::DockerSave, &folder.path().join("app.tar"));
//! assert!(digest.starts_with("sha256:"));
//! ```

mod image;
mod layer;
mod layout;
mod registry;

pub use image::{Format, Image};
pub use layer::{Compression, Layer};
pub use layout::{Layout, digest_of};
pub use registry::{Registry, skopeo};
pub use serde_json::{Value, json};
