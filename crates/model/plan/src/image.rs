//! What goes into a node besides BusyBox and the agent. Every source is an absolute path on the host.

use std::collections::BTreeMap;
use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use serde::{Deserialize, Serialize};

/// First on every node's `PATH`.
pub const PROGRAM_DIR: &str = "/usr/local/bin";
/// What a node has on it, unless its container image says otherwise.
pub const DEFAULT_PATH: &str = "/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin";
/// Last on it.
pub const FALLBACK_PROGRAM_DIR: &str = "/.vtsim/bin";

/// In a node with a container image, these two are commands there.
pub const ENTRYPOINT: &str = "vt-entrypoint";
pub const HEALTHCHECK: &str = "vt-healthcheck";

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

impl Image {
    /// Whether it has anything but a kernel.
    pub fn has_software(&self) -> bool {
        let has_root = self.rootfs.is_some() || self.container.is_some();
        has_root || !self.programs.is_empty() || !self.files.is_empty()
    }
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
        .chain(newest_postgresql())
        .filter(|folder| !folder.ends_with("shims"));
    let mut candidates = folders.map(|folder| folder.join(name));
    let is_program = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    // So does Debian's choice among PostgreSQL's releases, which stands for `psql` and others.
    let is_wrapper = |path: &PathBuf| {
        name.is_relative() && path.read_link().is_ok_and(|to| to.ends_with("pg_wrapper"))
    };
    path::absolute(candidates.find(|path| is_program(path) && !is_wrapper(path))?).ok()
}

/// Debian keeps each release's programs in a folder of their own, which is on no PATH.
fn newest_postgresql() -> Option<PathBuf> {
    let releases = Path::new("/usr/lib/postgresql").read_dir().ok()?.flatten();
    let newest = releases.max_by_key(|it| it.file_name().to_str()?.parse::<u32>().ok())?;
    Some(newest.path().join("bin"))
}
