//! Keeps a rig's clocks in step with something outside it.
//!
//! Such a rig runs only as far as vtctl has granted. There its daemon sends a window, with the
//! packets that leave the rig, and waits for the next grant, which brings those that enter it.
//! [`vtsim_protocol::window`] has the messages.
//!
//! - [`ranks`] gets the grants from the other rigs of a run under `mpirun`. [`placement`] says which
//!   rank has which node, [`relay`] carries their messages, and [`merge`] is rank 0's arithmetic.
//! - [`simulator`] gets them from another simulator that is the network.
//! - [`pace`] holds them to the wall clock, alone or on top of either.

mod merge;
mod pace;
mod placement;
mod ranks;
mod relay;
mod simulator;

use std::cell::Cell;
use std::path::Path;

use vtsim_plan::{Plan, Span, SyncMode, VirtualTime};
use vtsim_protocol::daemon::Event;
use vtsim_protocol::window::{Grant, Window};

use crate::error::RunError;
use crate::options::Options;
use pace::Pace;
pub use placement::{Placement, check_local_ranks, place_under_mpirun, share};
pub use ranks::Rigs;
use ranks::{Ranks, Record};
pub use relay::Relay;
use simulator::Simulator;

/// Who the rig exchanges packets with.
enum Peer<'a> {
    Nobody,
    Ranks(Box<Ranks<'a>>),
    Simulator(Simulator<'a>),
}

pub struct Synchronizer<'a> {
    peer: Peer<'a>,
    pace: Option<Pace>,
}

impl<'a> Synchronizer<'a> {
    /// It starts with no peer. `pace` is the most virtual seconds for each real one.
    pub fn new(pace: Option<f64>) -> Self {
        Self {
            peer: Peer::Nobody,
            pace: pace.map(Pace::new),
        }
    }

    /// Even if the ranks disagree, this one stays connected to the others until it is dropped.
    pub fn join_ranks(
        &mut self,
        plan: &'a Plan,
        options: &'a Options,
        placement: &Placement,
        relay: &Path,
        rig_id: &str,
    ) -> Result<Rigs, RunError> {
        let mut ranks = Ranks::connect(plan, placement.clone(), relay, &options.interrupted)?;
        let agreement = ranks.check_agreement(plan, rig_id);
        self.peer = Peer::Ranks(ranks.into());
        agreement
    }

    pub fn start_simulator(
        &mut self,
        plan: &Plan,
        options: &'a Options,
        simulator: &vtsim_plan::Simulator,
    ) -> Result<(), RunError> {
        self.peer = Peer::Simulator(Simulator::start(plan, options, simulator)?);
        Ok(())
    }

    pub fn has_ranks(&self) -> bool {
        matches!(self.peer, Peer::Ranks(_))
    }

    /// Rank 0's, if there are ranks.
    pub fn start_date(&self) -> Option<Span> {
        match &self.peer {
            Peer::Ranks(ranks) => Some(ranks.start_date),
            _ => None,
        }
    }

    pub fn exports_frames(&self) -> bool {
        !matches!(self.peer, Peer::Nobody)
    }

    /// None if the rig may run ahead freely, and so sends no windows.
    pub fn mode(&self) -> Option<SyncMode> {
        match &self.peer {
            Peer::Ranks(ranks) => Some(ranks.mode()),
            Peer::Simulator(_) => Some(SyncMode::Simulator),
            Peer::Nobody if self.pace.is_some() => Some(SyncMode::WallClock),
            Peer::Nobody => None,
        }
    }

    /// Waits until the rig may go on from the end of `window`, and says how far. `record` keeps
    /// `early_stop` up to date.
    pub fn grant(
        &mut self,
        window: Window,
        record: Record,
        early_stop: &Cell<Option<VirtualTime>>,
    ) -> Result<Grant, RunError> {
        let cap = match &mut self.pace {
            Some(pace) => pace.wait_for(window.end),
            None => VirtualTime::NEVER,
        };
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.exchange(window, cap, record, early_stop),
            Peer::Simulator(simulator) => simulator.exchange(window, cap),
            Peer::Nobody => Ok(Grant {
                until: Some(cap),
                packets: Vec::new(),
            }),
        }
    }

    /// Has one of the daemon's events recorded: by rank 0 if there are several, and otherwise here.
    pub fn pass_on(&mut self, event: Event, record: Record) -> Result<(), RunError> {
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.pass_on(event, record),
            _ => record(event),
        }
    }

    /// The same for its last event. Ranks also wait for each other to finish.
    pub fn pass_on_last(&mut self, event: Event, record: Record) -> Result<(), RunError> {
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.finish(event, record),
            _ => record(event),
        }
    }

    /// Ends the simulator, if there is one, after a run that went to its end.
    pub fn end(&mut self) -> Result<(), RunError> {
        let Peer::Simulator(simulator) = &mut self.peer else {
            return Ok(());
        };
        let ending = simulator.end();
        // This kills a simulator that is still running.
        self.peer = Peer::Nobody;
        ending
    }
}
