//! Turns frames into packets for another rank or a simulator, and their packets into frames.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use vtsim_netmodel::{Crossing, Headers};
use vtsim_plan::{Alterations, FrameRecord, InterfaceId, Network, Rank, VirtualTime, Way};
use vtsim_protocol::window::{Payload, RemotePacket};

use super::in_flight::InFlight;
use crate::datapath::DataPath;

const NO_BYTES: &str = "a frame must leave the rig, but its bytes were not seen";

pub fn for_simulator(
    from: InterfaceId,
    sent: VirtualTime,
    bytes: Option<Rc<[u8]>>,
) -> Result<RemotePacket> {
    let frame = bytes.context(NO_BYTES)?.to_vec();
    Ok(RemotePacket {
        rank: 0,
        arrives: sent,
        way: Way::Outside,
        bytes: frame.len().try_into()?,
        flow: 0,
        alterations: Alterations::default(),
        targets: Vec::new(),
        payload: Some(Payload { from, sent, frame }),
    })
}

/// None if all its frames were dropped when a node restarted.
pub fn export(
    in_flight: &mut InFlight<impl DataPath>,
    rank: Rank,
    crossing: Crossing,
    now: VirtualTime,
) -> Result<Option<RemotePacket>> {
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
            let Some((record, bytes)) = in_flight.get(frame.id) else {
                continue;
            };
            let bytes = bytes.context(NO_BYTES)?;
            packet.payload.get_or_insert_with(|| Payload {
                from: record.from,
                sent: record.sent,
                frame: bytes.to_vec(),
            });
            in_flight.hand_over(frame.id, now)?;
        }
        packet.targets.push(to);
    }
    Ok((!packet.targets.is_empty()).then_some(packet))
}

/// Holds a frame for each of the packet's targets, and returns the packet as the model takes it.
pub fn import(
    in_flight: &mut InFlight<impl DataPath>,
    network: &Network,
    packet: RemotePacket,
    now: VirtualTime,
) -> Result<Crossing> {
    ensure!(
        packet.arrives >= now,
        "a frame came in at {now} that was due at {}",
        packet.arrives
    );
    let payload = packet
        .payload
        .map(|Payload { from, sent, frame }| (from, sent, Rc::<[u8]>::from(frame)));
    let mut targets = Vec::new();
    for vertex in packet.targets {
        let to = InterfaceId(vertex.0.try_into()?);
        let frame = payload.clone().map(|(from, sent, bytes)| {
            let record = FrameRecord {
                is_broadcast: !bytes.starts_with(&network.interface(to).mac().0),
                ..FrameRecord::on_its_way(from, to, packet.bytes, sent)
            };
            let headers = Headers::read(&bytes);
            in_flight.hold(record, None, Some(bytes), headers)
        });
        targets.push((vertex, frame));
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
