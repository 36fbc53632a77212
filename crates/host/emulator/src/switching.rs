//! Finds the portals that each packet is for. Like a switch, it learns behind which portal each
//! address is, and floods a frame for any other.

use std::collections::HashMap;
use std::convert::Infallible;

use vtsim_frames::{Destination, Engine, FrameError, Offload, Sent};
use vtsim_plan::{Mac, NodeId, VirtualTime};

/// The table is cleared when it has this many.
const MAX_ADDRESSES: usize = 1 << 16;

#[derive(Default)]
pub struct Switching(HashMap<[u8; 6], NodeId>);

impl Switching {
    /// A packet that is too short to have a frame is passed over.
    pub fn submit(
        &mut self,
        engine: &mut Engine<Infallible>,
        from: NodeId,
        packet: &[u8],
        at: VirtualTime,
    ) -> Result<(), FrameError> {
        let Some((offload, frame)) = packet.split_first_chunk() else {
            return Ok(());
        };
        let (Some(header), Ok(length)) = (frame.first_chunk(), frame.len().try_into()) else {
            return Ok(());
        };
        let [destination, source] = Mac::of_header(header);
        if self.0.len() >= MAX_ADDRESSES {
            self.0.clear();
        }
        self.0.insert(source.0, from);
        let to = match self
            .0
            .get(&destination.0)
            .filter(|_| !destination.is_group())
        {
            Some(&portal) if portal == from => {
                engine.capture(from.into(), at, frame);
                return Ok(());
            }
            Some(&portal) => Destination::Node(portal),
            None => Destination::All,
        };
        engine.submit(Sent {
            held: None,
            bytes: Some(frame.into()),
            offload: Offload(*offload),
            from: from.into(),
            to,
            length,
            at,
            is_first_copy: true,
        })
    }
}
