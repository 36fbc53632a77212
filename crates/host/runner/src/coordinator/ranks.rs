//! One rig among several under `mpirun`.
//!
//! At the end of each window every rank sends its events to rank 0, which records them and answers
//! with the next grant. That ends one lookahead after the first thing that any rank will do, so no
//! rank can get a frame for a time that it has passed, and all leap over idle time together.

use std::path::Path;
use std::sync::atomic::AtomicBool;

use vtsim_plan::{Plan, Span, SyncMode, VirtualTime};
use vtsim_protocol::daemon::Event;
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::window::{Grant, Window};
use vtsim_recorder::Recorder;
use vtsim_rig::Key;

use super::merge::Merger;
use super::placement::Placement;
use super::relay::Relay;
use vtsim_results::RunError;

enum Role<'a> {
    /// Rank 0.
    Leader(Merger<'a>),
    /// Any other rank, with the encoded events that go to rank 0 at the end of this window.
    Follower { outbox: Vec<u8> },
}

/// Whether every rank has the same rig id. Only rank 0 finds out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rigs {
    Same,
    Different,
}

pub struct Ranks<'a> {
    placement: Placement,
    relay: Relay<'a>,
    role: Role<'a>,
    /// Once they have agreed, rank 0's.
    pub start_date: Span,
}

/// Only rank 0 has a recorder.
pub fn record(recorder: &mut Option<Recorder>, event: Option<Event>) -> Result<(), RunError> {
    recorder
        .as_mut()
        .zip(event)
        .map_or(Ok(()), |(recorder, event)| recorder.record(event))
}

impl<'a> Ranks<'a> {
    pub fn connect(
        plan: &'a Plan,
        placement: Placement,
        relay: &Path,
        interrupted: &'a AtomicBool,
    ) -> Result<Self, RunError> {
        let role = match placement.own {
            0 => Role::Leader(Merger::new(
                &plan.scenario,
                placement.count,
                placement.sharing.lookahead,
            )),
            _ => Role::Follower { outbox: Vec::new() },
        };
        Ok(Self {
            relay: Relay::start(relay, placement.own, interrupted)?,
            placement,
            role,
            start_date: plan.scenario.start_date,
        })
    }

    /// The first round. Each rank has read the scenario for itself, so rank 0 compares a hash of
    /// each one's plan with its own, and likewise their rigs. It answers with its date.
    pub fn check_agreement(&mut self, plan: &Plan, rig_id: &str) -> Result<Rigs, RunError> {
        let mut encoded = Vec::new();
        encode(&plan.portable(), &mut encoded)?;
        let key = Key::default().with(encoded).with(env!("CARGO_PKG_VERSION"));
        let hash = key.to_hex().into_bytes();
        self.relay.write(&[&hash, rig_id.as_bytes()].concat())?;
        let mut rigs = Rigs::Same;
        if let Role::Leader(_) = self.role {
            for rank in 1..self.placement.count {
                let theirs = self.relay.read()?;
                let Some(their_rig) = theirs.strip_prefix(&*hash) else {
                    return Err(RunError::Failed(format!(
                        "rank {rank} has another scenario, seed or release of vtctl than rank 0"
                    )));
                };
                if their_rig != rig_id.as_bytes() {
                    rigs = Rigs::Different;
                }
            }
        }
        let date = self.end_round_with(&plan.scenario.start_date.as_nanos().to_le_bytes())?;
        let date = date
            .try_into()
            .map_err(|_| RunError::Failed("rank 0 gave no date".into()))?;
        self.start_date = Span::from_nanos(u64::from_le_bytes(date));
        Ok(rigs)
    }

    pub fn mode(&self) -> SyncMode {
        SyncMode::Rank {
            own: self.placement.own,
            ranks: self.placement.sharing.ranks.clone(),
        }
    }

    /// Takes an event of this rank's own daemon.
    pub fn pass_on(
        &mut self,
        event: Event,
        recorder: &mut Option<Recorder>,
    ) -> Result<(), RunError> {
        match &mut self.role {
            Role::Leader(merger) => {
                record(recorder, merger.add(0, event))?;
            }
            Role::Follower { outbox } => encode(&event, outbox)?,
        }
        Ok(())
    }

    /// One round for the end of a window. Returns this rank's grant. Only rank 0's `cap` counts,
    /// and no grant goes past it.
    pub fn exchange(
        &mut self,
        window: Window,
        cap: VirtualTime,
        recorder: &mut Option<Recorder>,
    ) -> Result<Grant, RunError> {
        self.pass_on(Event::Window(window), recorder)?;
        self.gather(recorder)?;
        match &mut self.role {
            Role::Leader(merger) => {
                merger.early_stop = recorder
                    .as_ref()
                    .and_then(Recorder::early_stop)
                    .unwrap_or(VirtualTime::NEVER);
                let mut grants = merger.grants(cap)?;
                let own = grants.remove(0);
                for grant in grants {
                    let mut bytes = Vec::new();
                    encode(&grant, &mut bytes)?;
                    self.relay.write(&bytes)?;
                }
                Ok(own)
            }
            Role::Follower { .. } => {
                let mut answer = Decoder::default();
                answer.push(&self.relay.read()?);
                answer
                    .pop()?
                    .ok_or_else(|| RunError::Failed("rank 0 gave no grant".into()))
            }
        }
    }

    /// The last round, for the daemon's `last` event.
    pub fn finish(&mut self, last: Event, recorder: &mut Option<Recorder>) -> Result<(), RunError> {
        self.pass_on(last, recorder)?;
        self.gather(recorder)?;
        self.end_round_with(&[])?;
        self.relay.wait_for_exit();
        Ok(())
    }

    /// The first half of a round: the followers send their events, and the leader takes them in.
    fn gather(&mut self, recorder: &mut Option<Recorder>) -> Result<(), RunError> {
        let merger = match &mut self.role {
            Role::Leader(merger) => merger,
            Role::Follower { outbox } => return self.relay.write(&std::mem::take(outbox)),
        };
        // This tells the relay that the leader is ready.
        self.relay.write(&[])?;
        for rank in 1..self.placement.count {
            let mut events = Decoder::default();
            events.push(&self.relay.read()?);
            while let Some(event) = events.pop()? {
                record(recorder, merger.add(rank, event))?;
            }
        }
        Ok(())
    }

    /// The second half of a round in which every follower gets the same `answer`. Returns the leader's.
    fn end_round_with(&mut self, answer: &[u8]) -> Result<Vec<u8>, RunError> {
        match self.role {
            Role::Leader(_) => {
                for _ in 1..self.placement.count {
                    self.relay.write(answer)?;
                }
                Ok(answer.into())
            }
            Role::Follower { .. } => self.relay.read(),
        }
    }
}
