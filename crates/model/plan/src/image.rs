//! What goes into a node besides BusyBox and the agent. Every source is an absolute path on the host.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// First on every node's `PATH`.
pub const PROGRAM_DIR: &str = "/usr/local/bin";
/// What a node has on it, unless its container image says otherwise.
pub const DEFAULT_PATH: &str = "/usr/local/bin:/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin";
/// Last on it.
pub const FALLBACK_PROGRAM_DIR: &str = "/.vtsim/bin";

/// A command in every node, which gives the run a warning.
pub const WARN: &str = "vt-warn";
/// In a node with a container image, these five are commands there.
pub const ENTRYPOINT: &str = "vt-entrypoint";
pub const HEALTHCHECK: &str = "vt-healthcheck";
pub const CONTAINER: &str = "vt-container";
pub const EXEC: &str = "vt-exec";
pub const INIT: &str = "vt-init";
/// Names the signal that stops its process 1.
pub const STOP_SIGNAL_VARIABLE: &str = "VT_STOP_SIGNAL";
/// Names its Compose project. Each node then also has the name that Compose gives its container.
pub const PROJECT_VARIABLE: &str = "VT_PROJECT";
/// Where Docker has its own.
pub const NAME_SERVER: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 11);
/// The name server's file of further names. Each line is a name from /etc/hosts, and its aliases.
pub const ALIASES: &str = "/.vtsim/aliases";
/// If the node sets this to 0, names have the IPv6 addresses that vtsim gives, too.
pub const IPV6_SYSCTL: &str = "net.ipv6.conf.all.disable_ipv6";

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kernel {
    /// Debian's stock kernel, which is fetched when it is first needed.
    Debian,
    File(PathBuf),
}
