//! All that a run shows: its folder, its summary, and the terminal.
//!
//! The [`recorder`] takes the daemon's events, and hands each to the module that it concerns.
//!
//! | job | modules |
//! |---|---|
//! | The folder and the nodes' output | [`folder`] and its [`claim`], [`node_files`] for `/out`, [`description`] for scenario.json |
//! | The tables and captures | [`traffic`], [`delays`], [`table`] |
//! | Real time | [`milestones`] of the boot, and the [`history`] of the run's status |
//! | The outcome | [`summary`], [`warnings`] |
//! | What is judged | [`checks`]: the [`scripts`]; the [`lines`] with [`metrics`] and [`assertions`], each an [`assertion_line`]; the [`deaths`] of services, and their [`excuses`]. Each may be a [`node_failure`]. |
//! | The terminal | [`display`] during a run, [`build_display`] before it, [`terminal`] for single lines |

mod assertion_line;
mod assertions;
mod build_display;
mod checks;
mod claim;
mod deaths;
mod delays;
mod description;
mod display;
mod excuses;
mod folder;
mod history;
mod lines;
mod metrics;
mod milestones;
mod node_failure;
mod node_files;
mod recorder;
mod scripts;
mod summary;
mod table;
mod terminal;
mod traffic;
mod warnings;

pub use build_display::BuildDisplay;
pub use claim::{Claim, withhold_permissions};
pub use description::{describe, describe_action};
pub use folder::{FRAMES, SECOND_RUN, SIMULATOR_LOG};
pub use milestones::Milestone;
pub use recorder::Recorder;
pub use summary::{Outcome, Summary, describe_assertions};
pub use table::as_text;
pub use terminal::tell;
pub use warnings::WORRYING_LAG;
