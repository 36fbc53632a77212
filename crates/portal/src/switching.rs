//! Finds each packet's portals, and keeps its bytes while the model has it.

use std::collections::HashMap;
use std::rc::Rc;

use vtsim_netmodel::{Fate, Frame, FrameId, Model};
use vtsim_plan::{DropReason, ETHERNET_HEADER_BYTES, NodeId, Plan, Span, VirtualTime};
use vtsim_protocol::daemon::{FrameRecord, TrafficReport};
use vtsim_protocol::ledger::Ledger;

use crate::OFFLOAD_HEADER_BYTES;

/// Past this many it starts to learn afresh.
const MOST_ADDRESSES: usize = 1 << 16;
/// Past this, as when the model is far behind, frames are dropped as they come in.
const MOST_HELD_BYTES: usize = 1 << 30;
const TOLERANCE: Span = Span::from_millis(1);

struct Held {
    packet: Rc<[u8]>,
    record: FrameRecord,
    /// How many fates it has yet to get.
    copies: u32,
}

pub struct Switching {
    pub model: Model,
    pub ledger: Ledger,
    portals: usize,
    addresses: HashMap<[u8; 6], NodeId>,
    held: HashMap<FrameId, Held>,
    held_bytes: usize,
}

impl Switching {
    pub fn new(plan: &Plan, is_capturing: bool) -> Self {
        Self {
            model: Model::new(&plan.network, plan.seed),
            ledger: Ledger::new(TOLERANCE, is_capturing),
            portals: plan.portals.len(),
            addresses: HashMap::new(),
            held: HashMap::new(),
            held_bytes: 0,
        }
    }

    pub fn submit(&mut self, from: NodeId, packet: &[u8], sent: VirtualTime) {
        let frame = packet
            .get(OFFLOAD_HEADER_BYTES..)
            .filter(|frame| frame.len() >= ETHERNET_HEADER_BYTES as usize)
            .unwrap_or_default();
        let ([destination, source, ..], Ok(bytes)) =
            (frame.as_chunks::<6>().0, frame.len().try_into())
        else {
            return;
        };
        if self.addresses.len() >= MOST_ADDRESSES {
            self.addresses.clear();
        }
        self.addresses.insert(*source, from);
        self.ledger.capture(from, sent, frame);
        let (known, packet) = (
            self.addresses
                .get(destination)
                .copied()
                .filter(|_| destination[0] & 1 == 0),
            Rc::<[u8]>::from(packet),
        );
        let everyone = (0..)
            .map(NodeId)
            .take(if known.is_none() { self.portals } else { 0 });
        for to in everyone.chain(known).filter(|&to| to != from) {
            let (id, record) = (
                FrameId(self.ledger.counts.sent),
                FrameRecord {
                    is_broadcast: known.is_none(),
                    ..FrameRecord::on_its_way(from, to, bytes, sent)
                },
            );
            self.ledger.sent();
            if self.held_bytes > MOST_HELD_BYTES {
                self.ledger.dropped(record, DropReason::Queue);
                continue;
            }
            self.held_bytes += packet.len();
            self.held.insert(
                id,
                Held {
                    packet: packet.clone(),
                    record,
                    copies: 1,
                },
            );
            self.model.submit(
                Frame {
                    id,
                    from,
                    to,
                    bytes,
                    is_broadcast: known.is_none(),
                },
                sent,
            );
        }
    }

    /// Works the model up to `clock`. What it delivers counts as received `now`.
    pub fn next_delivery(
        &mut self,
        clock: VirtualTime,
        now: VirtualTime,
    ) -> Option<(NodeId, Rc<[u8]>)> {
        loop {
            let fate = self.model.poll(clock)?;
            let frame = fate.frame();
            let held = self
                .held
                .get_mut(&frame.id)
                .expect("a frame is held until its last fate");
            let (packet, record) = (held.packet.clone(), held.record);
            held.copies = if matches!(fate, Fate::Duplicate { .. }) {
                held.copies + 1
            } else {
                held.copies - 1
            };
            if held.copies == 0 {
                self.held.remove(&frame.id);
                self.held_bytes -= packet.len();
            }
            match fate {
                Fate::Duplicate { .. } => self.ledger.duplicated(),
                Fate::Drop { reason, .. } => self.ledger.dropped(record, reason),
                Fate::Deliver { due, .. } => {
                    self.ledger.delivered(record, due, now);
                    self.ledger
                        .capture(frame.to, now, &packet[OFFLOAD_HEADER_BYTES..]);
                    return Some((frame.to, packet));
                }
            }
        }
    }

    pub fn take_report(&mut self) -> TrafficReport {
        self.ledger.take_report(self.model.take_samples())
    }
}
