//! The host's memory, and a rig's.
//!
//! | part | says |
//! |---|---|
//! | [`size`], [`frames`] | How much a rig is given, and how much of that is for frames in flight. |
//! | [`room`] | How much this machine has, or a cgroup allows. |
//! | [`forecast`] | How much of that a run will take. |
//! | [`watch`] | How much it does take. |

mod forecast;
mod frames;
mod room;
mod size;
mod watch;

pub use forecast::{check_rigs, likely_mib, room_for_rigs};
pub use frames::{frames_mib, with_more_room};
pub use size::QemuMemory;
pub use watch::{MemoryWatch, PERIOD as WATCH_PERIOD, resident_bytes};
