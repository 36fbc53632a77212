//! Takes frames from the queues, and gives them to the model with their send times.

use std::rc::Rc;

use anyhow::{Result, ensure};
use nfq::{Message, Verdict};
use nsx_abi::control::{DomainState, Op};
use vtsim_netmodel::{Frame, FrameId};
use vtsim_plan::{ETHERNET_HEADER_BYTES, NodeId};
use vtsim_protocol::daemon::FrameRecord;

use super::{Held, Traffic};
use crate::queue::ports;
use crate::rules::addressee;

/// A held frame takes up to 13 kB, and these fit in what a rig's Dom0 has.
const MOST_HELD: usize = 30_000;
const MOST_HELD_PER_NODE: usize = 150;

impl Traffic<'_> {
    /// Takes every frame that has been queued. Returns whether there was any.
    pub fn admit(&mut self) -> Result<bool> {
        let mut was_any = false;
        while let Some(message) = self.queues.next()? {
            self.stamp(message)?;
            was_any = true;
        }
        self.deliver(self.sys_lvt).map(|()| was_any)
    }

    /// Takes the next frame. The copies of a broadcast must go into the model together.
    pub fn admit_one(&mut self) -> Result<()> {
        if let Some(message) = self.queues.next()? {
            let is_broadcast = addressee(message.get_nfmark()).is_none();
            self.stamp(message)?;
            if is_broadcast {
                return self.admit().map(drop);
            }
        }
        self.deliver(self.sys_lvt)
    }

    fn stamp(&mut self, message: Message) -> Result<()> {
        let (in_port, out_port) = ports(&message);
        let addressee = addressee(message.get_nfmark());
        let to = addressee.or_else(|| self.stations.at(out_port));
        let bytes = u32::try_from(message.get_original_len())? + ETHERNET_HEADER_BYTES;
        let tapped = self
            .tap
            .find(in_port, message.get_timestamp(), bytes, addressee.is_none())?;
        // In a rig with a border, a broadcast is queued once, before it has a port to go out by.
        let Some(from) = self
            .stations
            .at(in_port)
            .filter(|_| to.is_some() || out_port == 0)
        else {
            return self.queues.release(Some(message), Verdict::Drop);
        };
        let call = self
            .clocks
            .domain(Op::Read, self.stations.by_node[&from].domain, 0)?;
        let (sender, sent) = (call.reading, call.reading.stamp);
        self.sys_lvt = call.timeline.sys_lvt;
        if sender.state != DomainState::Joined as u32 || sent >= self.closes_at {
            return self.queues.release(Some(message), Verdict::Drop);
        }
        ensure!(
            sender.held != 0,
            "a frame from {} reached Dom0 after its sender had run on, so its send time is unknown",
            from.ipv4()
        );
        if let Some((bytes, true)) = &tapped {
            self.ledger.capture(from, sent, bytes);
        }
        let most = MOST_HELD + MOST_HELD_PER_NODE * self.nodes;
        ensure!(
            self.held.len() < most,
            "at {sent}, {most} frames were in flight, which is the limit; lower a rate, a latency or a queue"
        );
        let (mut message, copy) = (Some(message), tapped.map(|(bytes, _)| bytes));
        if to.is_none() || self.has_simulator {
            self.queues.release(message.take(), Verdict::Drop)?;
        }
        let everyone = (0..)
            .map(NodeId)
            .take(if to.is_none() { self.nodes } else { 0 });
        let receivers = everyone.filter(|&other| other != from).chain(to);
        if self.has_simulator {
            receivers.for_each(|_| self.ledger.sent());
            return self.hand_to_simulator(from, sent, copy);
        }
        for to in receivers {
            self.ledger.sent();
            let record = FrameRecord {
                is_broadcast: addressee.is_none(),
                ..FrameRecord::on_its_way(from, to, bytes, sent)
            };
            let frame = self.hold(record, message.take(), copy.clone());
            self.model.submit(frame, sent);
        }
        Ok(())
    }

    pub(super) fn hold(
        &mut self,
        record: FrameRecord,
        message: Option<Message>,
        bytes: Option<Rc<[u8]>>,
    ) -> Frame {
        let id = FrameId(self.next_id);
        self.next_id += 1;
        self.held.insert(
            id,
            Held {
                message,
                copies: 1,
                bytes,
                record,
            },
        );
        self.touched.entry(record.to).or_default();
        Frame {
            id,
            from: record.from,
            to: record.to,
            bytes: record.bytes,
            is_broadcast: record.is_broadcast,
        }
    }
}
