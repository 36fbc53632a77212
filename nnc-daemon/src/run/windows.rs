//! How far vtctl has let the clocks go, when it keeps the rig in step with something outside.
//!
//! The run goes in windows. At the end of each, the clocks stand until vtctl grants the next.

use anyhow::{Result, ensure};
use nsx_abi::VirtualTime;
use vtsim_plan::SyncMode;

#[derive(PartialEq)]
enum State {
    Granted,
    /// The window has ended, and vtctl has been told.
    AwaitingGrant,
    /// vtctl has said that the run ends where it stands.
    Last,
}

pub struct Windows {
    until: VirtualTime,
    state: State,
    is_rank: bool,
}

impl Windows {
    /// The first window is empty. With no `mode` it is endless, and so the only one.
    pub fn new(mode: Option<&SyncMode>) -> Self {
        Self {
            until: mode.map_or(VirtualTime::NEVER, |_| VirtualTime::ZERO),
            state: State::Granted,
            is_rank: matches!(mode, Some(SyncMode::Rank { .. })),
        }
    }

    pub fn granted_until(&self) -> VirtualTime {
        self.until
    }

    pub fn is_rank(&self) -> bool {
        self.is_rank
    }

    pub fn is_last(&self) -> bool {
        self.state == State::Last
    }

    pub fn awaits_grant(&self) -> bool {
        self.state == State::AwaitingGrant
    }

    pub fn await_grant(&mut self) {
        self.state = State::AwaitingGrant;
    }

    /// Opens the next window, or with no `until` the last. Returns the time at which it starts.
    pub fn grant(&mut self, until: Option<VirtualTime>) -> Result<VirtualTime> {
        ensure!(self.awaits_grant(), "a grant came unasked");
        let start = self.until;
        match until {
            Some(until) => {
                self.until = until;
                self.state = State::Granted;
            }
            None => self.state = State::Last,
        }
        Ok(start)
    }
}
