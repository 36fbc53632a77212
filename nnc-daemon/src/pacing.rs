//! `pause`, `advance` and `resume`: the time at which the user wants the clocks to wait.

use anyhow::Result;
use nsx_abi::VirtualTime;
use nsx_abi::control::Op;
use vtsim_protocol::daemon::{Refusal, Request, Status};

use crate::clients::Asker;
use crate::clocks::Clocks;

pub struct Pacing {
    /// Never, while the run goes freely.
    pub hold_at: VirtualTime,
    stop: VirtualTime,
    /// To be answered when the clocks reach `hold_at`.
    waiting: Vec<Asker>,
    /// Whether `hold_at` was set by `advance`, which promises every clock there under any policy.
    pub is_advancing: bool,
}

impl Pacing {
    pub fn new(paused: bool, stop: VirtualTime) -> Self {
        Self {
            hold_at: if paused {
                VirtualTime::ZERO
            } else {
                VirtualTime::NEVER
            },
            stop,
            waiting: Vec::new(),
            is_advancing: false,
        }
    }

    /// Returns the asker if it can be answered at once. The caller must then set Xen's limit.
    pub fn steer(
        &mut self,
        clocks: &Clocks,
        request: &Request,
        asker: Asker,
    ) -> Result<Option<Asker>> {
        if *request == Request::Resume {
            self.hold(VirtualTime::NEVER);
            return Ok(Some(asker));
        }
        // Some clocks are ahead of others, and none can go back.
        let furthest = clocks.timeline(Op::Pause, 0)?.limit;
        let target = match *request {
            Request::AdvanceBy(span) => furthest + span,
            Request::AdvanceTo(time) => time,
            _ => furthest,
        };
        let cause = if target < furthest {
            format!("cannot go back to {target}: a clock is already at {furthest}")
        } else if target > self.stop {
            format!("{target} is past the scenario's stop, {}", self.stop)
        } else {
            self.hold(target);
            self.is_advancing |= *request != Request::Pause;
            self.waiting.push(asker);
            return Ok(None);
        };
        asker.answer(Err(Refusal::BadRequest(cause)));
        Ok(None)
    }

    fn hold(&mut self, at: VirtualTime) {
        if at != self.hold_at {
            self.give_up("another command took over");
            self.is_advancing = false;
        }
        self.hold_at = at;
    }

    pub fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn arrived(&mut self, status: &Status) {
        self.waiting
            .drain(..)
            .for_each(|asker| asker.answer(Ok(status.clone())));
    }

    pub fn give_up(&mut self, cause: &str) {
        let message = format!("{cause} before the clocks reached {}", self.hold_at);
        for asker in self.waiting.drain(..) {
            asker.answer(Err(Refusal::Unmet(message.clone())));
        }
    }
}
