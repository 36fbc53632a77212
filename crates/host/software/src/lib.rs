//! Reads a user's software, and packs it for the nodes of a run.
//!
//! Programs, folders, tars and container images all become an `archive`: a tree of names whose data
//! stays in the host's files. A node boots from that as an initramfs, or reads it on demand as an
//! [`Erofs`]. BusyBox, the agent and the default kernel come ready-made, in [`vtsim_rig::Parts`].
//!
//! | job | modules |
//! |---|---|
//! | The way in | `software` reads all that a node is given. `fitting` makes a plan of a scenario with it, with each node's `memory`. `images` packs it for a run. |
//! | Programs and folders | `programs` gathers what a program needs: its `libraries`, its `packages` with their `accounts`, or its `environments`. `trees` reads a folder, with its `xattrs` and without vtctl's `own_results`. |
//! | Tars and container images | `rootfs` and [`container`] read them, within `limits`, or give a `failure`. `tarball` makes a tree of a tar's `members`. `store` keeps it unpacked. |
//! | Kernels | `kernel` reads one, and `modules` finds the modules that a node asks for. |
//! | What is written | `archive`, `erofs`, `ext4` for new disks, and the `system_files` of every root |
//! | Changes to the software | `versions` notices them between runs, and `fingerprint` long after. |
//! | Helpers | `error`, [`fuzzing`] |

mod accounts;
mod archive;
pub mod container;
mod environments;
mod erofs;
mod error;
mod ext4;
mod failure;
mod fingerprint;
mod fitting;
pub mod fuzzing;
mod images;
mod kernel;
mod libraries;
mod limits;
mod members;
mod memory;
mod modules;
mod own_results;
mod packages;
mod programs;
mod rootfs;
mod software;
mod store;
mod system_files;
mod tarball;
#[cfg(test)]
mod tests;
mod trees;
mod versions;
mod xattrs;

pub use erofs::Erofs;
pub use error::SoftwareError;
pub use ext4::make_ext4;
pub use fingerprint::fingerprint;
pub use fitting::{fit, fit_to_host};
pub use images::{Dom0Extras, Staged, stage_dom0, stage_nodes, stage_tools};
pub use modules::ModuleFolder;
pub use versions::FileVersions;
