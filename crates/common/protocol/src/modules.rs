//! Kernel modules on demand. They stay on the host, so a node has in memory only those that it loads.
//!
//! The node's `modprobe` asks its agent, the agent asks the daemon, and the daemon asks vtctl. The
//! node's clock stands meanwhile.

use serde::{Deserialize, Serialize};

/// In a node, a link to the agent, which under this name is modprobe.
pub const MODPROBE: &str = "/.vtsim/modprobe";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModuleRequest {
    /// A module's name, or an alias such as `rtnl-link-vxlan`.
    pub name: String,
    /// These need not be sent.
    pub loaded: Vec<String>,
}

/// The modules to load, each after those that it needs, or why there are none.
pub type ModuleReply = Result<Vec<Module>, String>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Module {
    /// With `_` for every `-`, as the kernel has it.
    pub name: String,
    #[serde(with = "serde_bytes")]
    pub bytes: Vec<u8>,
}
