//! Carries out a plan: starts a rig, talks to its daemon until the run ends, and writes the run's
//! folder.
//!
//! A rig is the machine that the nodes live on: the patched Xen with its Dom0, in QEMU or on real
//! hardware. The daemon's events flow one way, and commands go back through the session:
//!
//! ```text
//! qemu or dom0 ──bytes──▶ session ──events──▶ sync ──events──▶ output
//! ```
//!
//! Start reading at [`run()`]. Each module uses only those below it in this table.
//!
//! | module | its job |
//! |---|---|
//! | `verify` | Runs a plan again, and compares the two folders. |
//! | `run` | One run from start to end. It puts the others together. |
//! | `checkpoint` | Runs that go on from one saved boot and warm-up, for a search. |
//! | `emulation` | The network model in real time between portals, with no rig. |
//! | `qemu` | A rig in QEMU: its command line, its saved state, and the link to its daemon. |
//! | `dom0` | A rig on the Xen of this machine, through the daemon's socket. |
//! | `session` | The conversation with the daemon, however its bytes travel. |
//! | `sync` | Keeps a rig in step with other ranks, another simulator or the wall clock. |
//! | `output` | The run's folder, its summary and warnings, and what the terminal shows. |
//! | `control` | The socket for live commands such as `vtctl pause`, and its client. |
//! | `storage`, `sparse` | The bytes of the nodes' software and disks, and the files with holes that keep them. |
//! | `out_copies` | Each node's /out, kept for its restart. |
//! | `found_with` | How a run differs from the one in which a search found its scenario. |
//! | `memory` | Whether a run fits in this machine's memory, and the room for its frames. |
//! | `child`, `watchdog` | Child processes that end with vtctl, and noticing a rig that has hung. |
//! | `options`, `machine`, `timeouts`, `scratch`, `error` | The types, constants and temporary folders that all of these share. |

mod checkpoint;
mod child;
mod control;
mod dom0;
mod emulation;
mod error;
mod found_with;
mod machine;
mod memory;
mod options;
mod out_copies;
mod output;
mod qemu;
mod run;
mod scratch;
mod session;
mod sparse;
mod storage;
mod sync;
mod timeouts;
mod verify;
mod watchdog;

pub use checkpoint::Checkpoint;
pub use child::end_with_parent;
pub use control::{Target, ask};
pub use emulation::emulate;
pub use error::RunError;
pub use machine::{Machine, RigKind};
pub use memory::room_for_rigs;
pub use options::Options;
pub use output::{
    BuildDisplay, Claim, Outcome, Summary, as_text, describe, describe_action, describe_assertions,
    tell, withhold_permissions,
};
pub use qemu::{DOM0_ARGUMENTS, XEN_ARGUMENTS};
pub use run::{run, run_alone};
pub use scratch::private_folder;
pub use sync::{Relay, check_local_ranks, place_under_mpirun, share};
pub use verify::verify;
pub use vtsim_protocol::daemon::Datapath;
