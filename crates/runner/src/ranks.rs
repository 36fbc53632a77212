//! One rig among several under `mpirun`.
//!
//! At the end of each window every rank sends its events to rank 0, which records them and answers
//! with the next grant. That ends one lookahead after the first thing that any rank will do, so no
//! rank can get a frame for a time that it has passed, and all leap over idle time together.

mod merge;

use std::env;
use std::io;
use std::time::Duration;

use vtsim_netmodel::{Sharing, share_out};
use vtsim_plan::{NodeId, Plan, Rank, VirtualTime};
use vtsim_protocol::blocks::{read_block, write_block};
use vtsim_protocol::daemon::Event;
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::window::{Grant, Leash, Window};
use vtsim_rig::{Key, Rig};

use crate::Options;
use crate::companion::{self, Companion};
use crate::error::RunError;
use crate::machine::RigKind;
use crate::memory;
use crate::recorder::Recorder;
use merge::Merger;

/// This process's rank, and how many there are, if `mpirun` started more than one.
pub fn place_under_mpirun() -> Option<(Rank, Rank)> {
    let number = |name| env::var(name).ok()?.parse().ok();
    number("OMPI_COMM_WORLD_RANK").zip(number("OMPI_COMM_WORLD_SIZE").filter(|&count| count > 1))
}

/// The error says why the plan cannot run on that many rigs.
pub fn share(plan: &Plan, count: Rank) -> Result<Sharing, RunError> {
    match plan.simulator {
        Some(_) => Err("a scenario with a [simulator] runs on one rig".into()),
        None => share_out(plan, count),
    }
    .map_err(RunError::BadInput)
}

/// Checks that the plan can run on that many rigs, all on this machine.
pub fn check_local_ranks(plan: &Plan, kind: RigKind, count: Rank) -> Result<(), RunError> {
    let sharing = share(plan, count)?;
    let rigs = (0..count).map(|rank| nodes_of(plan, &sharing, rank));
    memory::check_rigs(plan, kind, &Vec::from_iter(rigs))
}

/// The nodes that this process's rig has.
pub fn present(plan: &Plan, ranks: Option<&Ranks>) -> Vec<NodeId> {
    match ranks {
        Some(ranks) => nodes_of(plan, &ranks.sharing, ranks.own),
        None => plan.nodes_with_ids().map(|(id, _)| id).collect(),
    }
}

fn nodes_of(plan: &Plan, sharing: &Sharing, rank: Rank) -> Vec<NodeId> {
    let ids = plan.nodes_with_ids().map(|(id, _)| id);
    ids.filter(|id| sharing.ranks[id.index()] == rank).collect()
}

pub struct Ranks<'a> {
    plan: &'a Plan,
    options: &'a Options,
    pub own: Rank,
    count: Rank,
    sharing: Sharing,
    relay: Option<Companion<'a>>,
    /// For rank 0, at the end of this window.
    outbox: Vec<u8>,
    merger: Merger,
}

impl<'a> Ranks<'a> {
    pub fn new(
        plan: &'a Plan,
        options: &'a Options,
        (own, count): (Rank, Rank),
    ) -> Result<Self, RunError> {
        Ok(Self {
            plan,
            options,
            own,
            count,
            sharing: share(plan, count)?,
            relay: None,
            outbox: Vec::new(),
            merger: Merger::new(count),
        })
    }

    pub fn leash(&self) -> Leash {
        Leash::Rank {
            own: self.own,
            ranks: self.sharing.ranks.clone(),
        }
    }

    /// Each rank has read the scenario for itself, so this checks that they agree.
    pub fn connect(&mut self) -> Result<(), RunError> {
        let relay = companion::command(Rig::build_relay(&self.options.interrupted)?);
        self.relay = Some(
            Companion::start(relay, &self.options.interrupted, Duration::MAX)
                .map_err(RunError::io("start MPI"))?,
        );
        let mut plan = Vec::new();
        encode(&self.plan.without_host_paths(), &mut plan)?;
        let key = Key::default()
            .with(plan)
            .with(env!("CARGO_PKG_VERSION"))
            .to_hex()
            .into_bytes();
        self.write(&key)?;
        if self.own > 0 {
            return self.read().map(drop);
        }
        for rank in 1..self.count {
            if self.read()? != key {
                return Err(RunError::Failed(format!(
                    "rank {rank} has another scenario, seed or release of vtctl than rank 0"
                )));
            }
        }
        (1..self.count).try_for_each(|_| self.write(&key))
    }

    pub fn pass_on(
        &mut self,
        event: Event,
        recorder: Option<&mut Recorder>,
    ) -> Result<(), RunError> {
        match recorder {
            Some(recorder) => self.merger.take(0, event, recorder),
            None => Ok(encode(&event, &mut self.outbox)?),
        }
    }

    pub fn exchange(
        &mut self,
        window: Window,
        cap: VirtualTime,
        recorder: Option<&mut Recorder>,
    ) -> Result<Grant, RunError> {
        if !self.gather(Event::Window(window), recorder)? {
            let mut answer = Decoder::default();
            answer.push(&self.read()?);
            return answer
                .pop()?
                .ok_or_else(|| RunError::Failed("rank 0 gave no grant".into()));
        }
        let mut grants = self.merger.grant(self.plan, self.sharing.lookahead, cap)?;
        for grant in grants.drain(1..) {
            let mut bytes = Vec::new();
            encode(&grant, &mut bytes)?;
            self.write(&bytes)?;
        }
        Ok(grants.remove(0))
    }

    pub fn finish(&mut self, last: Event, recorder: Option<&mut Recorder>) -> Result<(), RunError> {
        match self.gather(last, recorder)? {
            true => (1..self.count).try_for_each(|_| self.write(&[]))?,
            false => drop(self.read()?),
        }
        self.relay.as_mut().map(Companion::status);
        Ok(())
    }

    /// Returns whether this is rank 0, which must then answer.
    fn gather(
        &mut self,
        last: Event,
        mut recorder: Option<&mut Recorder>,
    ) -> Result<bool, RunError> {
        self.pass_on(last, recorder.as_deref_mut())?;
        let outbox = std::mem::take(&mut self.outbox);
        self.write(&outbox)?;
        let Some(recorder) = recorder else {
            return Ok(false);
        };
        for rank in 1..self.count {
            let mut events = Decoder::default();
            events.push(&self.read()?);
            while let Some(event) = events.pop()? {
                self.merger.take(rank, event, recorder)?;
            }
        }
        Ok(true)
    }

    fn write(&mut self, message: &[u8]) -> Result<(), RunError> {
        self.with_relay(|relay| write_block(relay, message))
    }

    fn read(&mut self) -> Result<Vec<u8>, RunError> {
        self.with_relay(|relay| read_block(relay))
    }

    fn with_relay<T>(
        &mut self,
        work: impl FnOnce(&mut Companion) -> io::Result<T>,
    ) -> Result<T, RunError> {
        let relay = self.relay.as_mut().expect("the ranks have connected");
        work(relay).map_err(|_| match relay.is_interrupted() {
            true => RunError::Interrupted,
            false => RunError::Failed(format!(
                "rank {} has lost the others: a rank has died",
                self.own
            )),
        })
    }
}
