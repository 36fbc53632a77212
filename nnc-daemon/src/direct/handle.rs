//! The daemon's reference to a frame that Xen has.

use std::rc::Rc;

use vtsim_frames::Held;
use vtsim_nic::messages::FrameId;

/// Most frames have one receiver, and need no count.
pub enum Handle {
    Only(FrameId),
    Shared(Rc<FrameId>),
}

impl Handle {
    pub fn frame(&self) -> FrameId {
        match self {
            Self::Only(frame) => *frame,
            Self::Shared(frame) => **frame,
        }
    }

    /// The frame, if Xen must now be told to release it.
    pub fn into_last(self) -> Option<FrameId> {
        match self {
            Self::Only(frame) => Some(frame),
            Self::Shared(frame) => Rc::into_inner(frame),
        }
    }
}

impl Held for Handle {
    fn share(&mut self) -> Option<Self> {
        match self {
            Self::Only(frame) => {
                *self = Self::Shared(Rc::new(*frame));
                self.share()
            }
            Self::Shared(frame) => Some(Self::Shared(frame.clone())),
        }
    }
}
