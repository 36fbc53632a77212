//! Turns frames into packets for another rank or a simulator, and their packets into frames.

use std::rc::Rc;

use vtsim_netmodel::{Crossing, Headers};
use vtsim_plan::{
    Alterations, FrameRecord, InterfaceTable, Payload, Rank, RemotePacket, VirtualTime, Way,
};

use crate::frame::{FrameError, Held, Sent};
use crate::in_flight::{InFlight, Kept};
use crate::offload::Offload;

pub fn for_simulator<H>(sent: &Sent<H>) -> Result<RemotePacket, FrameError> {
    let frame = sent.bytes.as_deref().ok_or(FrameError::NoBytes)?.to_vec();
    Ok(RemotePacket {
        rank: 0,
        arrives: sent.at,
        way: Way::Outside,
        bytes: sent.length,
        flow: 0,
        alterations: Alterations::default(),
        targets: Vec::new(),
        payload: Some(Payload {
            from: sent.from,
            sent: sent.at,
            frame,
        }),
    })
}

/// None if all its frames were dropped when a node restarted.
pub fn export(
    in_flight: &mut InFlight<impl Held>,
    rank: Rank,
    crossing: Crossing,
    now: VirtualTime,
) -> Result<Option<RemotePacket>, FrameError> {
    let mut packet = RemotePacket {
        rank,
        arrives: crossing.arrives,
        way: crossing.way,
        bytes: crossing.bytes,
        flow: crossing.flow,
        alterations: crossing.alterations,
        targets: Vec::new(),
        payload: None,
    };
    for (to, frame) in crossing.targets {
        // A background flow's packet has no frame.
        if let Some(frame) = frame {
            let Some(Kept { record, bytes, .. }) = in_flight.get(frame.id) else {
                continue;
            };
            let bytes = bytes.as_ref().ok_or(FrameError::NoBytes)?;
            packet.payload.get_or_insert_with(|| Payload {
                from: record.from,
                sent: record.sent,
                frame: bytes.to_vec(),
            });
            in_flight.hand_over(frame.id, now);
        }
        packet.targets.push(to);
    }
    Ok((!packet.targets.is_empty()).then_some(packet))
}

/// Holds a frame for each of the packet's targets, and returns the packet as the model takes it.
pub fn import(
    in_flight: &mut InFlight<impl Held>,
    interfaces: &InterfaceTable,
    packet: RemotePacket,
) -> Result<Crossing, FrameError> {
    let mut targets = Vec::from_iter(packet.targets.iter().map(|&vertex| (vertex, None)));
    if let Some(Payload { from, sent, frame }) = packet.payload {
        let (headers, bytes) = (Headers::read(&frame), Rc::<[u8]>::from(frame));
        for (vertex, frame) in &mut targets {
            let to = interfaces.at(*vertex).ok_or(FrameError::NoSuchInterface)?;
            let record = FrameRecord {
                is_broadcast: !bytes.starts_with(&interfaces.mac(to).0),
                ..FrameRecord::on_its_way(from, to, packet.bytes, sent)
            };
            let kept = Kept {
                record,
                held: None,
                bytes: Some(bytes.clone()),
                offload: Offload::default(),
            };
            *frame = Some(in_flight.hold(kept, headers));
        }
    }
    Ok(Crossing {
        arrives: packet.arrives,
        way: packet.way,
        bytes: packet.bytes,
        flow: packet.flow,
        alterations: packet.alterations,
        targets,
    })
}
