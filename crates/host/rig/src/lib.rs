//! Builds the parts that a rig boots from: Xen, the kernel, QEMU, our programs and the images.
//!
//! A rig is the machine that a run's nodes live on: the patched Xen with its Dom0, in QEMU or on
//! real hardware. Its parts are built in a private Debian root, and go into the user's cache. Each is
//! keyed by a hash of its inputs, so a change rebuilds only the parts that it touches. Nothing here
//! needs root or a checkout, and nothing prints: a build reports to its caller's [`Progress`].
//!
//! | job | modules |
//! |---|---|
//! | The way in | `builder` finds or builds the [`Parts`], which `parts` lists. `installed` finds those of a bundle or a package. |
//! | Building | `debian` fetches the packages, `build_root` unpacks and enters them, and `recipes` says what runs there. |
//! | The cache | `cache` names parts by `key` and checks them by `seal`. `step` runs a build's tools, and tells `progress`. `inventory` lists and empties it. |
//! | The images of one run | `images` puts the parts and the user's `software` into an `archive`, which a node boots from or reads as `erofs`. `nodes` completes the plan from it, with each node's `memory`. `ext4` makes disks. `modules` finds the kernel modules that they ask for. |
//! | Changes to that software | `versions` notices them between runs, and `fingerprint` long after. `own_results` are no part of it. |
//! | Checks of this machine | `doctor`, `prerequisites`, `mpi` |
//! | Helpers | `sources` (ours, embedded), `files`, `temporary`, [`logs`], `error` |

mod archive;
mod build_root;
mod builder;
mod cache;
mod debian;
mod doctor;
mod erofs;
mod error;
mod ext4;
mod files;
mod fingerprint;
mod images;
mod installed;
mod inventory;
mod key;
pub mod logs;
mod memory;
mod modules;
mod mpi;
mod nodes;
mod own_results;
mod parts;
mod prerequisites;
mod progress;
mod recipes;
mod seal;
mod software;
mod sources;
mod step;
mod temporary;
mod versions;

pub use builder::Builder;
pub use cache::{SAVED_RIGS, location as cache_folder};
pub use debian::Suite;
pub use doctor::{Finding, doctor};
pub use erofs::Erofs;
pub use error::BuildError;
pub use ext4::make_ext4;
pub use fingerprint::fingerprint;
pub use images::{Dom0Extras, Staged, stage_dom0, stage_nodes, stage_tools};
pub use inventory::{CacheItem, ItemKind, cache_items, clear_cache};
pub use key::Key;
pub use modules::ModuleFolder;
pub use mpi::check_mpirun;
pub use nodes::fit_nodes;
pub use own_results::{RUN_MARKER, SEARCH_MARKER, SWEEP_MARKER};
pub use parts::Parts;
pub use prerequisites::Problem;
pub use progress::{Progress, StepProgress};
pub use software::{container, fuzzing};
pub use temporary::temporary_prefix;
pub use versions::FileVersions;
