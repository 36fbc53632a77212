//! Frames that leave the rig as parcels, and parcels that come in.

use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use vtsim_netmodel::Crossing;
use vtsim_plan::{NodeId, VirtualTime, Way};
use vtsim_protocol::daemon::FrameRecord;
use vtsim_protocol::window::{Cargo, Parcel};

use super::Traffic;

const NO_BYTES: &str = "a frame must leave the rig, but its bytes were not seen";

impl Traffic<'_> {
    pub fn quiet_until(&self) -> VirtualTime {
        self.model.quiet_until()
    }

    pub(super) fn hand_to_simulator(
        &mut self,
        from: NodeId,
        sent: VirtualTime,
        frame: Option<Rc<[u8]>>,
    ) -> Result<()> {
        let frame = frame.context(NO_BYTES)?.to_vec();
        self.parcels.push(Parcel {
            rank: 0,
            arrives: sent,
            way: Way::Outside,
            bytes: frame.len().try_into()?,
            targets: Vec::new(),
            cargo: Some(Cargo { from, sent, frame }),
        });
        Ok(())
    }

    pub(super) fn pack_departures(&mut self) -> Result<()> {
        for (
            rank,
            Crossing {
                arrives,
                way,
                bytes,
                targets,
            },
        ) in self.model.take_departures()
        {
            let mut parcel = Parcel {
                rank,
                arrives,
                way,
                bytes,
                targets: Vec::new(),
                cargo: None,
            };
            for (to, frame) in targets {
                if let Some(frame) = frame {
                    // One that is no longer held was lost with a restarting node.
                    let Some(held) = self.held.get(&frame.id) else {
                        continue;
                    };
                    let (FrameRecord { from, sent, .. }, bytes) =
                        (held.record, held.bytes.as_ref().context(NO_BYTES)?);
                    parcel.cargo.get_or_insert_with(|| Cargo {
                        from,
                        sent,
                        frame: bytes.to_vec(),
                    });
                    self.ledger.counts.in_flight -= 1;
                    self.let_go(frame.id)?;
                }
                parcel.targets.push(to);
            }
            self.parcels
                .extend(Some(parcel).filter(|parcel| !parcel.targets.is_empty()));
        }
        Ok(())
    }

    /// Every clock must stand at `now`.
    pub fn take_in(&mut self, parcels: Vec<Parcel>, now: VirtualTime) -> Result<()> {
        let mut returned = 0;
        for Parcel {
            arrives,
            way,
            bytes,
            targets,
            cargo,
            ..
        } in parcels
        {
            ensure!(
                arrives >= now,
                "a frame came in at {now} that was due at {arrives}"
            );
            let cargo =
                cargo.map(|Cargo { from, sent, frame }| (from, sent, Rc::<[u8]>::from(frame)));
            let mut crossing = Crossing {
                arrives,
                way,
                bytes,
                targets: Vec::new(),
            };
            for vertex in targets {
                let to = NodeId(vertex.0.try_into()?);
                let frame = cargo.clone().map(|(from, sent, copy)| {
                    let record = FrameRecord {
                        is_broadcast: !copy.starts_with(&to.mac().0),
                        ..FrameRecord::on_its_way(from, to, bytes, sent)
                    };
                    self.hold(record, None, Some(copy))
                });
                returned += u64::from(frame.is_some());
                crossing.targets.push((vertex, frame));
            }
            self.model.take_in(&crossing);
        }
        let counts = &mut self.ledger.counts;
        if self.has_simulator {
            // What it has is in flight all along, but it may return more than it was given.
            let surplus = (self.held.len() as u64).saturating_sub(counts.in_flight);
            (0..surplus).for_each(|_| self.ledger.duplicated());
        } else {
            counts.in_flight += returned;
        }
        self.deliver(now)
    }
}
