//! Builds the parts that a rig boots from: Xen, the kernel, our programs and the images.
//!
//! A rig is the machine that a run's nodes live on: the patched Xen with its Dom0, in QEMU or on
//! real hardware. Its parts come from Debian's packages and go into the user's cache. Each is keyed
//! by a hash of its inputs, so a change rebuilds only the parts that it touches. Nothing here needs
//! root or a checkout, and nothing prints: a build reports to its caller's [`Progress`].
//!
//! | job | modules |
//! |---|---|
//! | The way in | `builder` finds or builds the [`Parts`], which `parts` lists. `installed` finds those of a package. |
//! | One recipe for each part | `xen`, `kernel`, `programs`, `qemu`, `debian` |
//! | The cache | `cache` names parts by `key` and checks them by `seal`. `step` runs a build's tools, and tells `progress`. |
//! | The images of one run | `images` packs the parts and the user's `software` into an `archive`. `memory` sizes the nodes for it. |
//! | Checks of this machine | `doctor`, `prerequisites` |
//! | Helpers | `sources` (ours, embedded), `files`, [`logs`], `error` |

mod archive;
mod builder;
mod cache;
mod debian;
mod doctor;
mod error;
mod files;
mod images;
mod installed;
mod kernel;
mod key;
pub mod logs;
mod memory;
mod parts;
mod prerequisites;
mod programs;
mod progress;
mod qemu;
mod seal;
mod software;
mod sources;
mod step;
mod xen;

pub use builder::Builder;
pub use cache::location as cache_folder;
pub use doctor::{Finding, doctor};
pub use error::BuildError;
pub use images::{Dom0Extras, stage_dom0, stage_nodes};
pub use key::Key;
pub use memory::fit_nodes;
pub use parts::Parts;
pub use prerequisites::Problem;
pub use progress::{Progress, StepProgress};
