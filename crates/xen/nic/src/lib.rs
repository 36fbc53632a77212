//! The nodes' network cards inside Xen: the direct path for frames.
//!
//! A card is the backend of a guest's driver, be that ours or netfront. It copies what the guest sends into Xen's memory
//! and logs it. Dom0 fetches the log in batches, and answers with each frame's receivers and times.
//! At those times the cards copy the frame into the receivers' buffers. The bytes go through Dom0
//! only if it asks for them.
//!
//! The rings are the guest's to corrupt. So each loop is bounded by a ring's size, each request is
//! read once, and a card whose ring makes no sense stops until its driver connects again. The code
//! is pure, and reaches Xen only through [`Hypervisor`]. Nothing in it panics.
//!
//! # Map
//!
//! | module | has |
//! |---|---|
//! | `ffi` | Xen's side of [`Hypervisor`], and the entry points. All the `unsafe` is here. |
//! | `cards` | [`Cards`]: every card, its queues and the log. Start reading here. |
//! | [`messages`] | What Dom0 and the cards tell each other. |
//! | `rings` | One card's two rings, as the netif protocol has them. |
//! | `offload`, `checksum` | What a card does to TCP and UDP. |
//! | `moderation` | When a guest is interrupted for a burst of frames. |
//! | `frames`, `queues`, `pool` | The frames' bytes, lists of frames, and the memory of both. |
//! | `hypervisor` | What all that needs of Xen. |
#![no_std]

mod cards;
mod checksum;
#[cfg(feature = "xen")]
mod ffi;
mod frames;
mod hypervisor;
pub mod messages;
mod moderation;
mod offload;
mod pool;
mod queues;
mod rings;

pub use cards::{Cards, NIC_MAX_CARDS, QUEUE_FRAMES};
pub use hypervisor::{BLOCK_BYTES, Grant, Hypervisor, RingPage};
pub use offload::MAX_SEGMENTS;
