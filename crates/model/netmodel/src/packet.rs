//! A frame inside the model. A broadcast is one packet until its receivers' paths part.

use smallvec::{SmallVec, smallvec};
use vtsim_plan::{Alterations, Flow, Vertex, VirtualTime};

use crate::frame::Frame;
use crate::headers::Headers;
use crate::pipe::{PipeId, Place};

#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub to: Vertex,
    /// None if the packet is a flow's.
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub targets: SmallVec<[Target; 1]>,
    pub bytes: u32,
    pub headers: Headers,
    pub alterations: Alterations,
    /// Where it is, or where the pipe that it is in leads.
    pub place: Place,
    /// The last pipe that it entered, and how often that had been cut by then.
    pub via: Option<(PipeId, u32)>,
    /// It has entered a pipe, so being at its target means that it has arrived.
    pub has_set_out: bool,
    /// When it was sent, or when it arrives if it comes from another rank.
    pub since: VirtualTime,
    /// Numbers the step of the agenda that it waits for. 0 while it is in a queue.
    pub step: u64,
}

impl Packet {
    fn new(from: Vertex, bytes: u32, headers: Headers, since: VirtualTime) -> Self {
        Self {
            targets: smallvec![],
            bytes,
            headers,
            alterations: Alterations::default(),
            place: Place::At(from),
            via: None,
            has_set_out: false,
            since,
            step: 0,
        }
    }

    pub fn sent_by(frame: Frame, sent: VirtualTime) -> Self {
        Self::new(frame.from.into(), frame.bytes, frame.headers, sent)
    }

    pub fn of_flow(flow: &Flow, headers: Headers, now: VirtualTime) -> Self {
        let targets = smallvec![Target {
            to: flow.to,
            frame: None
        }];
        Self {
            targets,
            ..Self::new(flow.from, flow.frame_bytes, headers, now)
        }
    }

    pub fn add_target(&mut self, frame: Frame) {
        self.targets.push(Target {
            to: frame.to.into(),
            frame: Some(frame),
        });
    }

    /// Whether `frame` is a further copy of this broadcast. A second copy for the first receiver
    /// starts the next one.
    pub fn is_broadcast_of(&self, frame: Frame, sent: VirtualTime) -> bool {
        let is_next = self
            .targets
            .first()
            .is_some_and(|first| first.to == frame.to.into());
        frame.is_broadcast && self.since == sent && self.bytes == frame.bytes && !is_next
    }

    /// Where it is going, unless it is a broadcast.
    pub fn unicast_target(&self) -> Option<Vertex> {
        let is_broadcast = self.frames().any(|frame| frame.is_broadcast);
        (!is_broadcast).then(|| self.targets[0].to)
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame> {
        self.targets.iter().filter_map(|target| target.frame)
    }
}
