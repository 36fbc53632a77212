//! Many runs of one scenario, side by side: `vtctl explore` and `vtctl sweep`.
//!
//! Results are taken in the order in which the runs were asked for. So what a search finds does not
//! depend on how many jobs or machines it has.
//!
//! | module | its job |
//! |---|---|
//! | `explore` | Tries seed after seed, and has each new kind of failure shrunk and replayed. |
//! | `shrink` | Tries simpler faults for as long as the failure stays the same. |
//! | `record` | What a search has found, and its folder. |
//! | `sweep` | A run for each combination of values and seeds, and their table. |
//! | `pool` | Hands tasks out, to the `workers` of this machine and to the other `ranks`. |
//! | `task` | What is asked of a worker, and what comes back. |
//! | `options`, `files` | What the user chose, and writing a file whole. |

mod explore;
mod files;
mod options;
mod pool;
mod ranks;
mod record;
mod shrink;
mod sweep;
mod task;
mod workers;

pub use explore::{Rules, explore};
pub use files::Recorded;
pub use options::Options;
pub use sweep::{Axis, Grid, Inputs, sweep};
