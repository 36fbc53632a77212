//! Byte streams between Dom0 and a node, over shared memory and event channels.
//!
//! None of it uses the node's network. Dom0 treats whatever a node writes as untrusted.

mod console;
mod events;
mod foreign;
mod grant_copy;
mod memory;
mod ring;
mod store;
mod stream;
mod tsc;

pub use console::Console;
pub use events::{Events, Port};
pub use foreign::ForeignFrames;
pub use grant_copy::{GrantCopier, Granted};
pub use memory::SharedMemory;
pub use store::StoreRing;
pub use stream::{Offer, Stream};
pub use tsc::read_tsc;
