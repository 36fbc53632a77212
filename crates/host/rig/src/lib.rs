//! Builds the parts that a rig boots from: Xen, the kernel, QEMU and our programs.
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
//! | The cache | [`cache`] names parts by `key` and checks them by [`seal`]. `step` runs a build's tools, and tells `progress`. `inventory` lists and empties it. |
//! | Checks of this machine | `doctor`, `prerequisites`, `mpi` |
//! | Helpers | `sources` (ours, embedded), [`files`], `temporary`, [`logs`], `error` |

mod build_root;
mod builder;
pub mod cache;
mod debian;
mod doctor;
mod error;
pub mod files;
mod installed;
mod inventory;
mod key;
pub mod logs;
mod mpi;
mod parts;
mod prerequisites;
mod progress;
mod recipes;
pub mod seal;
mod sources;
mod step;
mod temporary;

pub use builder::Builder;
pub use cache::{SAVED_RIGS, location as cache_folder};
pub use debian::Suite;
pub use doctor::{Finding, doctor};
pub use error::{AtPath, BuildError};
pub use inventory::{CacheItem, ItemKind, cache_items, clear_cache};
pub use key::{HEX_DIGITS, Key};
pub use mpi::check_mpirun;
pub use parts::Parts;
pub use prerequisites::Problem;
pub use progress::{Progress, StepProgress};
pub use step::Step;
pub use temporary::temporary_prefix;
