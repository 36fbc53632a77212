//! The frame engine: holds each frame while the network model has it, and accounts for its fate.
//!
//! Whatever carries frames feeds an [`Engine`]: the daemon's two data paths, and the portals of
//! `vtctl emulate`. It gives the engine what was [`Sent`], makes each [`Delivery`] that comes out,
//! and confirms it. The engine reads no clock and does no I/O. Its invariants:
//!
//! - Each handle that it is given comes back exactly once, in a delivery or as released.
//! - No frame reaches a node before the due time that the engine last gave for it.
//! - The accounts depend on the frames alone, and not on when the engine is called.
//!
//! | module | has |
//! |---|---|
//! | `engine` | The way in. |
//! | `remote` | Packets for and from another rank or a simulator. |
//! | `in_flight` | The frames that the model has, and the deliveries that await confirmation. |
//! | `due_times` | The time at which each node's clock must stop. |
//! | `accounts` | The counts, records and captures. |
//! | `frame`, `offload` | What goes in and comes out, and what a card has left undone of it. |

mod accounts;
mod due_times;
mod engine;
mod frame;
mod in_flight;
mod offload;
mod remote;

pub use due_times::DueTimes;
pub use engine::{Engine, Settings};
pub use frame::{Content, Delivery, Destination, FrameError, Held, Outcome, Sent, Ticket};
pub use offload::{OFFLOAD_HEADER_BYTES, Offload};
