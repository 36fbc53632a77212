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
//! | What else is judged | [`checks`]: the [`lines`] with [`assertions`] and [`metrics`], and the [`deaths`] of services |
//! | The terminal | [`display`] during a run, [`build_display`] before it, [`terminal`] for single lines |

mod assertions;
mod build_display;
mod checks;
mod deaths;
mod delays;
mod description;
mod display;
mod folder;
mod history;
mod lines;
mod metrics;
mod milestones;
mod node_files;
mod recorder;
mod summary;
mod table;
mod terminal;
mod traffic;
mod warnings;

pub use build_display::BuildDisplay;
pub use description::{describe, describe_action};
pub use folder::{DISKS, FRAMES, SIMULATOR_LOG, claim_folder};
pub use milestones::Milestone;
pub use recorder::Recorder;
pub use summary::{Outcome, Summary, describe_assertions};
pub use table::as_text;
pub use terminal::tell;
pub use warnings::WORRYING_LAG;
