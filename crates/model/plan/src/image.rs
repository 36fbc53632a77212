//! What goes into a node besides BusyBox and the agent. Every source is an absolute path on the host.

use std::collections::BTreeMap;
use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use serde::{Deserialize, Serialize};

/// First on every node's `PATH`.
pub const PROGRAM_DIR: &str = "/usr/local/bin";
/// Last on it.
pub const FALLBACK_PROGRAM_DIR: &str = "/.vtsim/bin";

/// Daemons live here, and an ordinary user's PATH leaves them out.
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/sbin:/sbin";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Image {
    /// Each keeps its file name in the node, in [`PROGRAM_DIR`].
    pub programs: Vec<PathBuf>,
    /// By where they go in the node.
    pub files: BTreeMap<PathBuf, PathBuf>,
    pub rootfs: Option<PathBuf>,
    /// A node has this or a `rootfs`, not both.
    pub container: Option<ContainerSource>,
    pub kernel: Option<Kernel>,
}

/// Where a container image is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ContainerSource {
    /// What `docker save` wrote, or an OCI archive or folder.
    Path(PathBuf),
    /// What follows `docker://`.
    Registry(String),
}

/// What a node keeps of its container image's configuration. Each list is a command's words.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Container {
    pub digest: String,
    pub entrypoint: Vec<String>,
    pub command: Vec<String>,
    pub healthcheck: Vec<String>,
}

/// A kernel other than the rig's own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kernel {
    /// Debian's stock kernel, which is fetched when it is first needed.
    Debian,
    File(PathBuf),
}

/// The executable file at a path, or the first of a bare name on the host's PATH.
pub fn find_program(name: impl AsRef<Path>) -> Option<PathBuf> {
    let name = name.as_ref();
    let path = env::var_os("PATH").unwrap_or_default();
    // The shims of pyenv and its like only work on the host.
    let folders = env::split_paths(&path)
        .chain(env::split_paths(SYSTEM_PATH))
        .filter(|folder| !folder.ends_with("shims"));
    let mut candidates = folders.map(|folder| folder.join(name));
    let is_program = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    path::absolute(candidates.find(is_program)?).ok()
}
