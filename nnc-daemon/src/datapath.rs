//! The way that frames come from the nodes and go to them. There are two, and each feeds the
//! frame engine in its own rhythm.
//!
//! [`crate::netfilter`] submits each frame while its sender is held, and makes each delivery at its
//! time. [`crate::direct`] submits a log of frames, and orders deliveries ahead of their time.

use std::os::fd::AsFd;

use anyhow::Result;
use nsx_abi::control::Progress;
use vtsim_frames::{Engine, Held};
use vtsim_libxc::DomainId;
use vtsim_plan::{Network, NodeId, VirtualTime};

/// How many frames to take at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Batch {
    All,
    /// Saves the read that would find no more.
    One,
}

/// Its descriptor is readable when [`DataPath::receive`] has work, or during the first boot
/// [`DataPath::ignore_frames`].
pub trait DataPath: AsFd {
    /// A frame that waits in the data path for its fate.
    type Held: Held;

    /// From now on, the frames of all this domain's interfaces are held.
    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()>;

    fn disconnect(&mut self, node: NodeId) -> Result<()>;

    /// Serves the guests' drivers while there is no network yet.
    fn ignore_frames(&mut self) -> Result<()>;

    /// Lets frames flow, once the nodes have booted. Call it again until it returns true.
    fn start(&mut self) -> Result<bool>;

    /// Gets the path and the engine of this network ready for each other.
    fn prepare(&mut self, engine: &mut Engine<Self::Held>, network: &Network) -> Result<()>;

    /// From now on, frames come with their bytes.
    fn keep_bytes(&mut self) -> Result<()>;

    /// Returns whether a frame came by the descriptor.
    fn receive(&mut self, engine: &mut Engine<Self::Held>, batch: Batch) -> Result<bool>;

    /// Does all that is due at `sys_lvt`, and nothing ahead of it.
    fn advance(&mut self, engine: &mut Engine<Self::Held>, sys_lvt: VirtualTime) -> Result<()>;

    /// Does what NSX's alert calls for. If the clocks then need nothing else of Dom0, as `is_routine`
    /// says, it may stay for the next alerts. Returns where they were at the last. `changes_seen` is
    /// Xen's count of joins and halts, as far as the caller has dealt with them.
    fn on_alert(
        &mut self,
        engine: &mut Engine<Self::Held>,
        changes_seen: u64,
        is_routine: impl Fn(&Progress) -> bool,
    ) -> Result<Progress>;

    /// Stops the node's clock at `due`.
    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()>;

    fn discard(&mut self, frame: Self::Held) -> Result<()>;

    fn discard_released(&mut self, engine: &mut Engine<Self::Held>) -> Result<()> {
        std::iter::from_fn(|| engine.next_released()).try_for_each(|frame| self.discard(frame))
    }

    /// How many frames were confirmed as received, and have not got into their nodes.
    fn untaken(&mut self) -> Result<u64>;
}
