//! What Compose and containerlab share, since both describe Docker's containers.

pub mod hosts;
pub mod image;
pub mod mounts;
pub mod networks;
pub mod process;
pub mod resources;

/// Docker's links have no delay, and a link with none is not exact.
pub const LATENCY: &str = "50us";

/// For the top of the scenario.
pub const REMARK: &str = "Nodes reach neither the internet nor the host. One with an image has 256 MiB unless it has a `memory`, and a database may need more.";
