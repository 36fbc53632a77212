//! The network model: frames and their send times go in, fates and their times come out.
//!
//! It reads no clock and does no I/O. Its invariants:
//!
//! - Every frame, and every duplicate of one, gets exactly one fate.
//! - No frame reaches an interface sooner than [`Model::lookahead`] after it was sent, or before
//!   [`Model::next_due`] last said. A [`Model::change`] voids both answers.
//! - Fates do not depend on how different senders' submissions interleave, on how often the
//!   model is polled, nor on whether it works ahead.
//!
//! # Map
//!
//! Each module uses only those in its own row or below it.
//!
//! | modules | have |
//! |---|---|
//! | `model` | [`Model`], the way in. It turns frames and flows into packets, and takes the steps that are due. |
//! | `forwarder` | The packets under way, and each step that moves one. |
//! | `learning` | Which interfaces a frame on an Ethernet segment is for. |
//! | `crossing` | Packets that leave for another rank's model, or come from one. |
//! | `fabric` | All the pipes, and which one a packet takes next. |
//! | `routes`, `nearest`, `pairs` | The paths over the wires, each interface's nearest sender, and the pipes across the mesh or the air. |
//! | `agenda`, `horizon` | The steps yet to be taken, and the earliest that a frame can reach each interface. |
//! | `leads` | How far ahead of the senders each place may be worked. |
//! | `flow`, `partition`, `usage` | When modelled traffic is sent, which nodes are cut off, and what each link has carried. |
//! | `frame`, `packet` | A frame and its fate as the caller sees them, and a frame inside the model. |
//! | `channel` | When each radio sends, and who gets its frames: back-off, collisions, ACKs and retries. |
//! | `pipe` | One direction of a link: a `queue`, a `transmitter` and a `wire`. |
//! | `headers` | What is read from a frame's bytes, and how a mark or a flipped bit goes into them. |
//! | `trace` | When a link that follows a Mahimahi trace may send. |
//! | `random` | A stream of draws for each pipe, radio and flow. |
//!
//! `sharing` serves the model's callers: it splits a network among ranks.

mod agenda;
mod channel;
mod crossing;
mod fabric;
mod flow;
mod forwarder;
mod frame;
mod headers;
mod horizon;
mod leads;
mod learning;
mod model;
mod nearest;
mod packet;
mod pairs;
mod partition;
mod pipe;
mod queue;
mod random;
mod routes;
mod sharing;
mod trace;
mod transmitter;
mod usage;
mod wire;

pub use vtsim_plan::DropReason;

pub use crossing::Crossing;
pub use frame::{Fate, Frame, FrameId};
pub use headers::{Headers, alter};
pub use learning::Receivers;
pub use model::Model;
pub use random::{draw_named, stable_hash};
pub use sharing::{Sharing, share_out};
