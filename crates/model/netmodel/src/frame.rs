//! What goes into the model, and what comes out.

use vtsim_plan::{Alterations, DropReason, InterfaceId, VirtualTime};

use crate::headers::Headers;

/// The caller's name for a frame. The model only hands it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u64);

/// A frame on its way to one receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub id: FrameId,
    pub from: InterfaceId,
    pub to: InterfaceId,
    /// The Ethernet frame's length, without the frame check sequence.
    pub bytes: u32,
    /// One of the copies of a broadcast, which share each link until their paths part.
    pub is_broadcast: bool,
    pub headers: Headers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Deliver {
        frame: Frame,
        due: VirtualTime,
        alterations: Alterations,
    },
    Drop {
        frame: Frame,
        reason: DropReason,
    },
    /// The frame will have one more fate than it had.
    Duplicate {
        frame: Frame,
    },
}

impl Fate {
    pub fn frame(self) -> Frame {
        let (Self::Deliver { frame, .. } | Self::Drop { frame, .. } | Self::Duplicate { frame }) =
            self;
        frame
    }
}
