//! Counts what each pipe carries in each period. An idle period leaves no sample.

use vtsim_plan::{LinkSample, LinkUsage, Span, VirtualTime};

use crate::pipe::{Pipe, PipeId};

pub struct Sampler {
    period: Span,
    /// When the period began, unless every pipe is idle.
    began: Option<VirtualTime>,
    active: Vec<PipeId>,
    pub samples: Vec<LinkSample>,
}

impl Sampler {
    pub fn new(period: Span) -> Self {
        Self {
            period,
            began: None,
            active: Vec::new(),
            samples: Vec::new(),
        }
    }

    /// Call it after any change to the pipe's queue too. Returns when the period ends, if this is
    /// the first thing in it.
    pub fn count(
        &mut self,
        id: PipeId,
        pipe: &mut Pipe,
        now: VirtualTime,
        change: impl FnOnce(&mut LinkUsage),
    ) -> Option<VirtualTime> {
        let account = &mut pipe.account;
        change(account.period.get_or_insert_with(|| {
            self.active.push(id);
            LinkUsage {
                ends: account.ends,
                ..LinkUsage::default()
            }
        }));
        sum_queue(pipe, now);
        if self.began.is_some() {
            return None;
        }
        let began =
            VirtualTime::from_nanos(now.as_nanos() - now.as_nanos() % self.period.as_nanos());
        self.began = Some(began);
        Some(began + self.period)
    }

    /// Returns the pipes that still have a queue, and so are not idle in the next period.
    pub fn end_period(&mut self, pipes: &mut [Pipe], end: VirtualTime) -> Vec<PipeId> {
        let length = self
            .began
            .take()
            .map_or(Span::ZERO, |began| began.until(end));
        let mut active = std::mem::take(&mut self.active);
        active.sort_unstable();
        for id in &active {
            sum_queue(&mut pipes[id.0], end);
            let usage = pipes[id.0].account.period.take();
            self.samples
                .extend(usage.map(|usage| LinkSample { end, length, usage }));
        }
        active.retain(|id| !pipes[id.0].queue.is_empty());
        active
    }
}

fn sum_queue(pipe: &mut Pipe, now: VirtualTime) {
    let (frames, since) = std::mem::replace(&mut pipe.account.queued, (pipe.queue.len(), now));
    if let Some(usage) = &mut pipe.account.period {
        usage.queued_frame_ns += frames as u128 * u128::from(since.until(now).as_nanos());
    }
}
