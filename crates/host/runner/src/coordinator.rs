//! What a run has once, however many rigs it has: its recorder, its live commands, and the step
//! that its clocks keep with something outside. A session meets the rest of the run only here.
//!
//! A rig that keeps step runs only as far as vtctl has granted. There its daemon sends a window, with the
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

use std::path::Path;

use vtsim_plan::{Plan, Span, SyncMode, VirtualTime};
use vtsim_protocol::daemon::{Event, Request};
use vtsim_protocol::window::{Grant, Window};

use crate::options::Options;
use pace::Pace;
pub use placement::{Placement, check_local_ranks, place_under_mpirun, share};
pub use ranks::Rigs;
use ranks::{Ranks, record};
pub use relay::Relay;
use simulator::Simulator;
use vtsim_recorder::{Milestone, Record, Recorder};
use vtsim_results::{RunError, Warning};

/// A live command would reach only rank 0's rig.
const REFUSAL_WITH_RANKS: &str =
    "a run on several rigs can only be looked at; script the change as an event";

/// Who the rig exchanges packets with.
enum Peer<'a> {
    Nobody,
    Ranks(Box<Ranks<'a>>),
    Simulator(Simulator<'a>),
}

pub struct Coordinator<'a> {
    peer: Peer<'a>,
    pace: Option<Pace>,
    /// None on every rank but 0, which records for all, and for a boot that runs will share.
    pub recorder: Option<Recorder<'a>>,
}

impl<'a> Coordinator<'a> {
    /// It starts with no peer. `pace` is the most virtual seconds for each real one.
    pub fn new(pace: Option<f64>, recorder: Option<Recorder<'a>>) -> Self {
        Self {
            peer: Peer::Nobody,
            pace: pace.map(Pace::new),
            recorder,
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
        self.peer = Peer::Simulator(Simulator::start(&plan.scenario, options, simulator)?);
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

    /// None if the rig may run ahead freely, and so sends no windows.
    pub fn mode(&self) -> Option<SyncMode> {
        match &self.peer {
            Peer::Ranks(ranks) => Some(ranks.mode()),
            Peer::Simulator(_) => Some(SyncMode::Simulator),
            Peer::Nobody if self.pace.is_some() => Some(SyncMode::WallClock),
            Peer::Nobody => None,
        }
    }

    /// Waits until the rig may go on from the end of `window`, and says how far.
    pub fn grant(&mut self, window: Window) -> Result<Grant, RunError> {
        let cap = match &mut self.pace {
            Some(pace) => pace.wait_for(window.end),
            None => VirtualTime::NEVER,
        };
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.exchange(window, cap, &mut self.recorder),
            Peer::Simulator(simulator) => simulator.exchange(window, cap),
            Peer::Nobody => Ok(Grant {
                until: Some(cap),
                packets: Vec::new(),
                signals: Vec::new(),
            }),
        }
    }

    /// Has one of the daemon's events recorded: by rank 0 if there are several, and otherwise here.
    pub fn pass_on(&mut self, event: Event) -> Result<(), RunError> {
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.pass_on(event, &mut self.recorder),
            _ => record(&mut self.recorder, Some(event)),
        }
    }

    /// The same for its last event. Ranks also wait for each other to finish.
    pub fn pass_on_last(&mut self, event: Event) -> Result<(), RunError> {
        match &mut self.peer {
            Peer::Ranks(ranks) => ranks.finish(event, &mut self.recorder),
            _ => record(&mut self.recorder, Some(event)),
        }
    }

    pub fn reach(&mut self, milestone: Milestone) {
        if let Some(recorder) = &mut self.recorder {
            recorder.reach(milestone);
        }
    }

    /// When a run that fails fast is to end, once it has failed. Ranks learn that from their grants.
    pub fn early_stop(&self) -> Option<VirtualTime> {
        self.recorder
            .as_ref()?
            .early_stop()
            .filter(|_| !self.has_ranks())
    }

    /// The live requests that are waiting, each with the id for its answer.
    pub fn live_requests(&mut self) -> Vec<(u64, Request)> {
        let refusal = self.has_ranks().then_some(REFUSAL_WITH_RANKS);
        self.recorder
            .as_mut()
            .map_or(Vec::new(), |it| it.serve_callers(refusal))
    }

    /// The run has gone back to a checkpoint, and is on its way `to` a time, for the request `id`.
    pub fn begin_rewind(&mut self, id: u64, to: VirtualTime) {
        if let Some(pace) = &mut self.pace {
            pace.hurry_to(to);
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.begin_rewind(id, to);
        }
    }

    /// As [`Recorder::close`]. The other ranks do not see this one go until the summary is written.
    pub fn close(
        mut self,
        ending: Result<(), RunError>,
        warning_if_passed: impl FnOnce() -> Option<Warning>,
    ) -> Result<Record, RunError> {
        let recorder = self
            .recorder
            .take()
            .expect("only a run that is recorded is closed");
        recorder.close(ending, warning_if_passed)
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
