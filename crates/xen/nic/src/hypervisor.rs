//! What the cards need of Xen.

use core::ops::DerefMut;
use core::sync::atomic::AtomicU32;

use nsx_abi::VirtualTime;

use crate::messages::{CardId, Connection, Progress};

/// The cards get their memory in blocks of this size, as they need it.
pub const BLOCK_BYTES: usize = 1_048_576;

/// A page that the guest may change at any moment.
pub type RingPage = [AtomicU32; 1024];

/// A place in a page that a guest has granted. Xen checks both numbers.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub reference: u32,
    pub offset: u32,
}

/// A call for a card that is not attached, or not connected, fails or does nothing.
pub trait Hypervisor {
    type Block<T: 'static>: DerefMut<Target = [T]>;

    /// As many copies of `item` as fit in [`BLOCK_BYTES`].
    fn allocate<T: Copy + 'static>(&self, item: T) -> Option<Self::Block<T>>;

    /// Gives the card to a domain. Returns whether there is such a node.
    fn attach(&self, card: CardId, domain: u32) -> bool;

    fn detach(&self, card: CardId);

    /// Returns whether the guest has really granted the rings.
    fn connect(&self, card: CardId, connection: Connection) -> bool;

    fn disconnect(&self, card: CardId);

    /// For sending, and for receiving.
    fn rings(&self, card: CardId) -> Option<[&RingPage; 2]>;

    fn read(&self, card: CardId, from: Grant, bytes: &mut [u8]) -> bool;

    fn write(&self, card: CardId, to: Grant, bytes: &[u8]) -> bool;

    /// Raises the card's event in its guest.
    fn interrupt(&self, card: CardId);

    /// Tells the scheduler that the running guest sends, and returns its time if it has joined.
    fn send(&self, must_fetch: bool) -> Option<VirtualTime>;

    /// None unless the card's node is running on the timeline.
    fn clock(&self, card: CardId) -> Option<VirtualTime>;

    /// Moves that clock on to `time` and returns it, unless anything else could come first.
    fn leap(&self, card: CardId, time: VirtualTime) -> Option<VirtualTime>;

    /// These two are for the card's node.
    fn set_arrival(&self, card: CardId, time: VirtualTime);

    fn set_due(&self, card: CardId, time: VirtualTime);

    fn progress(&self) -> Progress;

    fn decide(&self, decided: VirtualTime, undecided: VirtualTime);
}
