//! A radio's wait for the channel: a random number of slots, which count only while it is idle.

use rand::Rng;
use vtsim_plan::{Span, VirtualTime};

use super::timing::Timing;
use crate::random::Stream;

pub struct Backoff {
    pub random: Stream,
    /// A DIFS after the channel was last busy.
    counts_from: VirtualTime,
    /// Those left at `counts_from`. None once a back-off has run out.
    slots: Option<u64>,
    /// When it last ran out just as another radio began, too late for this one to notice.
    tied_at: Option<VirtualTime>,
}

impl Backoff {
    pub fn new(random: Stream) -> Self {
        Self {
            random,
            counts_from: VirtualTime::ZERO,
            slots: None,
            tied_at: None,
        }
    }

    /// When it runs out, if the channel stays idle. This only ever moves later.
    pub fn end(&self, timing: &Timing) -> VirtualTime {
        self.counts_from + Span::from_nanos(timing.slot().as_nanos() * self.slots.unwrap_or(0))
    }

    pub fn is_over(&self, now: VirtualTime, timing: &Timing) -> bool {
        self.end(timing) <= now || self.tied_at == Some(now)
    }

    /// Begins a new one, for a frame that has failed so many times.
    pub fn draw(&mut self, failures: u32, timing: &Timing) {
        let window = timing.window(failures);
        self.slots = Some(self.random.generator().random_range(0..=window).into());
    }

    /// A frame that finds the channel busy joins the back-off that is under way, or begins one.
    pub fn join(&mut self, timing: &Timing) {
        if self.slots.is_none() {
            self.draw(0, timing);
        }
    }

    /// The channel is busy from `now` to `until`. A slot that has only begun does not count.
    pub fn freeze(&mut self, now: VirtualTime, until: VirtualTime, timing: &Timing) {
        let end = self.end(timing);
        if end == now && self.slots.is_some() {
            self.tied_at = Some(now);
        }
        let idle = self.counts_from.until(now).as_nanos();
        let counted = idle.checked_div(timing.slot().as_nanos()).unwrap_or(0);
        self.slots = self.slots.filter(|_| end > now).map(|left| left - counted);
        self.counts_from = self.counts_from.max(until + timing.difs());
    }
}
