//! Turns a run's events into its folder, its verdict, and what the terminal shows.
//!
//! The [`Recorder`] takes each event, and hands it to the module that it concerns.
//!
//! | job | modules |
//! |---|---|
//! | The folder and the nodes' output | `folder` and its `claim`, `node_files` for `/out` |
//! | The tables and captures | `traffic`, with `links`, `delays` and `captures` |
//! | Going back to a checkpoint | the `lengths` of the files, and each part's own state |
//! | Real time | `milestones` of the boot, and the `history` of the run's status |
//! | The outcome | `record`, `warnings` |
//! | What is judged | `checks`: the `scripts`; the `lines` with `metrics` and `assertions`, each an `assertion_line`; the `deaths` of services, and their `excuses` |
//! | The terminal | `display` for the nodes' output, `terminal` for single lines and the progress line |
//! | What the user chose | `options` |

mod assertion_line;
mod assertions;
mod captures;
mod checks;
mod claim;
mod cores;
mod deaths;
mod delays;
mod display;
mod excuses;
mod folder;
mod history;
mod lengths;
mod lines;
mod links;
mod metrics;
mod milestones;
mod node_files;
mod options;
mod record;
mod recorder;
mod scripts;
mod terminal;
mod traffic;
mod warnings;

pub use claim::{Claim, withhold_permissions};
pub use folder::SECOND_RUN;
pub use lengths::Lengths;
pub use milestones::{Milestone, seconds};
pub use options::Options;
pub use record::{Record, describe_assertions};
pub use recorder::Recorder;
pub use terminal::{ProgressLine, tell};
pub use warnings::WORRYING_LAG;
