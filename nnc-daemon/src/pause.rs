//! `pause`, `advance` and `resume`: the time at which the user wants the clocks to wait.

use anyhow::Result;
use nsx_abi::VirtualTime;
use vtsim_protocol::daemon::{Request, Status};

use crate::clients::Asker;
use crate::clocks::Clocks;

pub struct Pause {
    hold_at: VirtualTime,
    /// No request may go past this.
    stop: VirtualTime,
    /// To be answered when the clocks reach `hold_at`.
    waiting: Vec<Asker>,
    is_advancing: bool,
    /// Whether only a shell has paused the run.
    is_for_shell: bool,
}

impl Pause {
    pub fn new(hold_at: VirtualTime, stop: VirtualTime) -> Self {
        Self {
            hold_at,
            stop,
            waiting: Vec::new(),
            is_advancing: false,
            is_for_shell: false,
        }
    }

    /// Never, while the clocks go freely.
    pub fn hold_at(&self) -> VirtualTime {
        self.hold_at
    }

    /// Whether `advance` set the hold. It promises that every clock gets there, under any policy.
    pub fn is_advancing(&self) -> bool {
        self.is_advancing
    }

    /// Takes a request to pause, advance or resume, and returns its asker if the answer is due at
    /// once. The caller must then set Xen's limit.
    pub fn steer(
        &mut self,
        clocks: &dyn Clocks,
        request: &Request,
        asker: Asker,
    ) -> Result<Option<Asker>> {
        self.is_for_shell = false;
        if *request == Request::Resume {
            self.move_hold(VirtualTime::NEVER);
            return Ok(Some(asker));
        }
        let furthest = clocks.pause()?;
        let target = match *request {
            Request::AdvanceBy(span) => furthest + span,
            Request::AdvanceTo(time) => time,
            _ => furthest,
        };
        if target < furthest {
            asker.refuse(format!(
                "cannot go back to {target}: a clock is already at {furthest}"
            ));
        } else if target > self.stop {
            asker.refuse(format!(
                "{target} is past the scenario's stop, {}",
                self.stop
            ));
        } else {
            self.move_hold(target);
            self.is_advancing |= *request != Request::Pause;
            self.waiting.push(asker);
        }
        Ok(None)
    }

    /// For when the clocks were let past the hold: it moves to where they have got to.
    pub fn hold_again(&mut self, clocks: &dyn Clocks) -> Result<()> {
        self.hold_at = self.hold_at.max(clocks.pause()?);
        Ok(())
    }

    /// Pauses a run that goes freely, until [`Pause::end_shells`].
    pub fn begin_shell(&mut self, clocks: &dyn Clocks) -> Result<()> {
        if self.hold_at == VirtualTime::NEVER {
            self.hold_at = clocks.pause()?;
            self.is_for_shell = true;
        }
        Ok(())
    }

    pub fn end_shells(&mut self) {
        if std::mem::take(&mut self.is_for_shell) {
            self.hold_at = VirtualTime::NEVER;
        }
    }

    fn move_hold(&mut self, to: VirtualTime) {
        if to != self.hold_at {
            self.give_up("another command took over");
            self.is_advancing = false;
        }
        self.hold_at = to;
    }

    /// Whether the clocks have reached a hold that someone waits for.
    pub fn is_answer_due(&self, sys_lvt: VirtualTime) -> bool {
        sys_lvt >= self.hold_at && !self.waiting.is_empty()
    }

    pub fn answer(&mut self, status: &Status) {
        for asker in self.waiting.drain(..) {
            asker.answer(status.clone());
        }
    }

    pub fn give_up(&mut self, cause: &str) {
        for asker in self.waiting.drain(..) {
            asker.give_up(format!(
                "{cause} before the clocks reached {}",
                self.hold_at
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use nsx_abi::Span;
    use vtsim_protocol::daemon::Refusal;

    use super::*;
    use crate::fakes::{FakeXen, Told, asker, ms};

    /// The clocks go freely, have got to 10 ms, and must stop at 100.
    fn at_10_ms() -> (FakeXen, Pause) {
        let xen = FakeXen::default();
        xen.move_to(ms(10));
        (xen, Pause::new(VirtualTime::NEVER, ms(100)))
    }

    fn ask(state: &mut Pause, xen: &FakeXen, request: Request) -> Told {
        let (asker, told) = asker();
        if let Some(asker) = state.steer(xen, &request, asker).unwrap() {
            asker.answer(Status::default());
        }
        told
    }

    #[test]
    fn advance_counts_from_the_furthest_clock_and_is_answered_on_arrival() {
        let (xen, mut state) = at_10_ms();
        let mut told = ask(&mut state, &xen, Request::AdvanceBy(Span::from_millis(5)));
        assert_eq!((state.hold_at(), state.is_advancing()), (ms(15), true));
        assert!(!state.is_answer_due(ms(14)) && state.is_answer_due(ms(15)));
        assert_eq!(told.reply(), None);
        state.answer(&Status::default());
        assert!(matches!(told.reply(), Some(Ok(_))));
        assert!(!state.is_answer_due(ms(15)));
    }

    #[test]
    fn a_time_in_the_past_or_after_the_stop_changes_nothing() {
        let (xen, mut state) = at_10_ms();
        for time in [9, 101] {
            let reply = ask(&mut state, &xen, Request::AdvanceTo(ms(time))).reply();
            assert!(matches!(reply, Some(Err(Refusal::BadRequest(_)))));
            assert_eq!(state.hold_at(), VirtualTime::NEVER);
        }
    }

    #[test]
    fn a_request_for_another_time_takes_over() {
        let (xen, mut state) = at_10_ms();
        let mut advance = ask(&mut state, &xen, Request::AdvanceTo(ms(50)));
        let mut pause = ask(&mut state, &xen, Request::Pause);
        assert!(matches!(advance.reply(), Some(Err(Refusal::Unmet(_)))));
        ask(&mut state, &xen, Request::Pause);
        assert_eq!(pause.reply(), None, "both wait for the same time");
        assert_eq!((state.hold_at(), state.is_advancing()), (ms(10), false));

        let mut resume = ask(&mut state, &xen, Request::Resume);
        assert!(matches!(resume.reply(), Some(Ok(_))));
        assert!(matches!(pause.reply(), Some(Err(Refusal::Unmet(_)))));
    }

    #[test]
    fn after_an_exec_a_paused_run_pauses_again_and_a_free_one_stays_free() {
        let (xen, mut free) = at_10_ms();
        let mut paused = Pause::new(ms(3), ms(100));
        free.hold_again(&xen).unwrap();
        paused.hold_again(&xen).unwrap();
        assert_eq!(
            (free.hold_at(), paused.hold_at()),
            (VirtualTime::NEVER, ms(10))
        );
    }
}
