//! All that a run shows: its folder, its summary, and the terminal.
//!
//! The [`recorder`] takes the daemon's events, and hands each to the module that it concerns.
//!
//! | job | modules |
//! |---|---|
//! | The folder and the nodes' output | [`folder`], [`node_files`] for `/out`, [`description`] for scenario.json |
//! | The tables and captures | [`traffic`], [`delays`], [`table`] |
//! | Real time | [`milestones`] of the boot, and the [`history`] of the run's status |
//! | The outcome | [`summary`], [`warnings`] |
//! | The terminal | [`display`] during a run, [`build_display`] before it, [`terminal`] for single lines |

mod build_display;
mod delays;
mod description;
mod display;
mod folder;
mod history;
mod milestones;
mod node_files;
mod recorder;
mod summary;
mod table;
mod terminal;
mod traffic;
mod warnings;

pub use build_display::BuildDisplay;
pub use description::describe;
pub use folder::{DISKS, FRAMES, SIMULATOR_LOG};
pub use milestones::Milestone;
pub use recorder::Recorder;
pub use summary::{Outcome, Summary};
pub use terminal::tell;
pub use warnings::WORRYING_LAG;
