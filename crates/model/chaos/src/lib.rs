//! The faults of `[chaos]`. Everything here is a pure function of the scenario and its seed.
//!
//! | module | its job |
//! |---|---|
//! | `fault` | A fault: something that goes wrong at one time, and is undone at a later one. |
//! | `targets` | What each kind of fault may hit in a scenario. |
//! | `draw` | The faults of one seed. |
//! | `events` | Faults as a scenario's actions, and as a scenario's `[[event]]` sections. |
//! | `shrink` | Lists of faults that are simpler than a given one. |

mod draw;
mod events;
mod fault;
mod links;
mod shrink;
mod targets;

pub use draw::draw;
pub use events::{Event, add_faults, events};
pub use fault::{Effect, Fault};
pub use shrink::simpler;
pub use targets::Targets;
