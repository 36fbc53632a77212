//! The network model: frames and their send times go in, fates and their times come out.
//!
//! It reads no clock and does no I/O. Its invariants:
//!
//! - Every submitted frame gets exactly one fate.
//! - No frame is due at a node sooner than [`Model::lookahead`] after it was sent.
//! - The order of fates does not depend on how different senders' submissions interleave.

mod agenda;
mod paths;

use vtsim_plan::{NodeId, Plan, Span, VirtualTime};

use agenda::Agenda;
use paths::Paths;

/// The caller's name for a frame. The model only hands it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u64);

/// A frame on its way to one receiver. A broadcast is one of these per receiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub id: FrameId,
    pub from: NodeId,
    pub to: NodeId,
    /// The Ethernet frame's length, without the frame check sequence.
    pub bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    /// Nothing joins the sender to the receiver. Decided at the time of sending.
    NoPath,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Deliver { frame: Frame, due: VirtualTime },
    Drop { frame: Frame, reason: DropReason },
}

/// The frames in flight on a plan's network. Each costs O(log n) time.
#[derive(Debug)]
pub struct Model {
    paths: Paths,
    agenda: Agenda,
}

impl Model {
    pub fn new(plan: &Plan) -> Self {
        Self {
            paths: Paths::new(&plan.network, plan.nodes.len()),
            agenda: Agenda::new(plan.nodes.len()),
        }
    }

    /// The least delay of any frame into `to`, or [`Span::FOREVER`] if nothing reaches it.
    pub fn lookahead(&self, to: NodeId) -> Span {
        self.paths.least_latency_into(to)
    }

    /// Takes a frame sent at `sent`. One sender's frames must come in the order it sent them;
    /// different senders' frames may come in any order.
    pub fn submit(&mut self, frame: Frame, sent: VirtualTime) {
        match self.paths.latency(frame.from, frame.to) {
            Some(latency) => {
                let due = sent + latency;
                self.agenda.push(due, Fate::Deliver { frame, due });
            }
            None => {
                let reason = DropReason::NoPath;
                self.agenda.push(sent, Fate::Drop { frame, reason });
            }
        }
    }

    /// The next fate at or before `now`: by time, then sender, then the sender's own order.
    pub fn poll(&mut self, now: VirtualTime) -> Option<Fate> {
        self.agenda.pop(now)
    }

    /// The earliest time at which a frame now in the model could reach `to`.
    pub fn next_due(&self, to: NodeId) -> Option<VirtualTime> {
        self.agenda.next_delivery(to)
    }

    /// The earliest `now` for which [`Model::poll`] has work, drops included.
    pub fn next_event(&self) -> Option<VirtualTime> {
        self.agenda.next_time()
    }

    /// How many frames have been submitted and have not yet come out of [`Model::poll`].
    pub fn in_flight(&self) -> usize {
        self.agenda.len()
    }
}
