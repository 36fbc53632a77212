//! Finds each packet's portals, and keeps its bytes while the model has it.

use std::collections::HashMap;
use std::rc::Rc;

use vtsim_netlink::{OFFLOAD_HEADER_BYTES, finish_checksum, is_unsegmented};
use vtsim_netmodel::{Fate, Frame, FrameId, Headers, Ledger, Model, alter};
use vtsim_plan::{
    Alterations, DropReason, ETHERNET_HEADER_BYTES, FrameRecord, InterfaceId, Mac, NodeId, Plan,
    Span, TrafficReport, VirtualTime,
};

/// The table of learnt addresses is cleared when it has this many.
const MOST_ADDRESSES: usize = 1 << 16;
/// Past this, as when the model is far behind, frames are dropped as they come in.
const MOST_HELD_BYTES: usize = 1 << 30;
/// A frame that is delivered more than this after its due time counts as late.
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
    addresses: HashMap<[u8; 6], InterfaceId>,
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
        let (from, mut headers) = (InterfaceId::from(from), Headers::read(frame));
        // Its checksums are made only after it has left us, and would cover a flipped bit.
        headers.is_ip &= !is_unsegmented(packet);
        if self.addresses.len() >= MOST_ADDRESSES {
            self.addresses.clear();
        }
        self.addresses.insert(*source, from);
        self.ledger.capture(from, sent, frame);
        let is_multicast = Mac(*destination).is_group();
        let known = match is_multicast {
            true => None,
            false => self.addresses.get(destination).copied(),
        };
        let is_flooded = known.is_none();
        let packet = Rc::<[u8]>::from(packet);
        let receivers = match known {
            Some(portal) => (portal.0..).take(1),
            None => (0..).take(self.portals),
        };
        for to in receivers.map(InterfaceId).filter(|&to| to != from) {
            let id = FrameId(self.ledger.counts.sent);
            let record = FrameRecord {
                is_broadcast: is_flooded,
                ..FrameRecord::on_its_way(from, to, bytes, sent)
            };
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
                    is_broadcast: is_flooded,
                    headers,
                },
                sent,
            );
        }
    }

    /// Advances the model to `clock`. What it delivers counts as received `now`.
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
            let mut packet = held.packet.clone();
            let record = held.record;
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
                Fate::Deliver {
                    due, alterations, ..
                } => {
                    if alterations != Alterations::default() {
                        packet = altered(&packet, alterations);
                    }
                    let record = FrameRecord {
                        is_marked: alterations.is_marked,
                        ..record
                    };
                    self.ledger.delivered(record, due, now);
                    self.ledger
                        .capture(frame.to, now, &packet[OFFLOAD_HEADER_BYTES..]);
                    return Some((NodeId(frame.to.0), packet));
                }
            }
        }
    }

    pub fn take_report(&mut self) -> TrafficReport {
        self.ledger.take_report(self.model.take_samples())
    }
}

fn altered(packet: &[u8], alterations: Alterations) -> Rc<[u8]> {
    let mut bytes = packet.to_vec();
    if alterations.corruption.is_some() {
        // The receiver would otherwise trust the packet without a look at its checksum.
        finish_checksum(&mut bytes);
        bytes[..OFFLOAD_HEADER_BYTES].fill(0);
    }
    alter(&mut bytes[OFFLOAD_HEADER_BYTES..], alterations);
    bytes.into()
}
