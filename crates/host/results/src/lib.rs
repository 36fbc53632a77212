//! The schema of a run's, a search's and a sweep's folder. Whoever writes or reads one uses these types.
//!
//! A folder has each action, cause and warning twice: as a type for programs, and as text for people.
//! The text is never read back, except by `format_1`, for folders that have nothing else.
//!
//! | module | has |
//! |---|---|
//! | [`files`] | The names in the folders, and how to read a JSON file. |
//! | `summary`, `findings`, `assertions` | `summary.json`, with its failures, warnings and assertions. |
//! | [`description`] | `scenario.json`. |
//! | `events`, [`tables`] | `events.csv`, and the other CSV files. |
//! | `search`, `sweep` | `explore.json` and `sweep.json`. |
//! | `error` | Why a run has no verdict. |
//! | `format_1` | The actions of events that were stored only as text. |

mod assertions;
pub mod description;
mod error;
mod events;
pub mod files;
mod findings;
mod format_1;
mod search;
mod summary;
mod sweep;
pub mod tables;

pub use assertions::{Assertion, AssertionKind, Occurrence};
pub use error::RunError;
pub use events::{ActionKind, Event};
pub use findings::{Cause, Failure, Warning, WarningKind, how_it_ended};
pub use search::{Exploration, Finding, Tally};
pub use summary::{
    End, LinkDrops, LinkTotal, NodeSummary, Outcome, RigKind, RigUsed, Summary, WallSeconds,
};
pub use sweep::Sweep;
