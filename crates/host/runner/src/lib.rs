//! Carries out a plan: starts a rig, talks to its daemon until the run ends, and has the run recorded.
//!
//! A rig is the machine that the nodes live on: the patched Xen with its Dom0, in QEMU or on real
//! hardware. The daemon's events flow one way, and commands go back through the session:
//!
//! ```text
//! qemu or dom0 ──bytes──▶ session ──events──▶ coordinator ──events──▶ recorder
//! ```
//!
//! A driver and a session belong to one rig. The coordinator and the recorder belong to the run.
//!
//! Start reading at [`run()`]. Each module uses only those below it in this table.
//!
//! | module | its job |
//! |---|---|
//! | `verify` | Runs a plan again, and compares the two folders. |
//! | `run` | One run from start to end. It puts the others together. |
//! | `live` | Drives that run in QEMU, and takes it back for `vtctl rewind`. |
//! | `kept_rig` | One QEMU for run after run, for a search or a sweep. |
//! | `checkpoints` | When to take one, and which to keep. |
//! | `qemu` | A rig in QEMU: its command line, its saved state, and the link to its daemon. |
//! | `dom0` | A rig on the Xen of this machine, through the daemon's socket. |
//! | `session` | The conversation with one rig's daemon, however its bytes travel. |
//! | `coordinator` | What the run has once: its recorder, its live commands, and its step with other ranks, another simulator or the wall clock. |
//! | `journal` | The live requests that a rewind repeats. |
//! | `divergence` | Until when the runs of two scenarios are the same. |
//! | `storage`, `sparse` | The bytes of the nodes' software and disks, and reading a file with holes. |
//! | `out_copies` | Each node's /out, kept for its restart and for a rewind. |
//! | `found_with` | How a run differs from the one in which a search found its scenario. |
//! | `memory` | How much memory a rig is given, and how much of the host's it takes. |
//! | `child`, `watchdog` | Child processes that end with vtctl, and noticing a rig that has hung. |
//! | `options`, `machine`, `timeouts`, `scratch`, `build_display` | The types, constants, temporary folders and build messages that all of these share. |

mod build_display;
mod checkpoints;
mod child;
mod coordinator;
mod divergence;
mod dom0;
mod found_with;
mod journal;
mod kept_rig;
mod live;
mod machine;
mod memory;
mod options;
mod out_copies;
mod qemu;
mod run;
mod scratch;
mod session;
mod sparse;
mod storage;
mod timeouts;
mod verify;
mod watchdog;

pub use build_display::BuildDisplay;
pub use child::end_with_parent;
pub use coordinator::{Relay, check_local_ranks, place_under_mpirun, share};
pub use kept_rig::{Keep, KeptRig};
pub use machine::Machine;
pub use memory::{likely_mib, room_for_rigs};
pub use options::Options;
pub use qemu::{DOM0_ARGUMENTS, XEN_ARGUMENTS};
pub use run::{run, run_alone};
pub use scratch::private_folder;
pub use verify::verify;
