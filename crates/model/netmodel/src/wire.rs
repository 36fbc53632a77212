//! What happens to a frame once it has been sent: loss, corruption, duplication and delay.

use rand::Rng;
use vtsim_plan::{ETHERNET_HEADER_BYTES, LinkSettings, Loss, Span, VirtualTime};

use crate::random::Stream;

/// A link has room for two VLAN tags beyond its MTU.
const TAGS_BYTES: u32 = 8;

pub fn is_too_long(settings: &LinkSettings, bytes: u32) -> bool {
    settings
        .mtu
        .is_some_and(|mtu| bytes > ETHERNET_HEADER_BYTES + TAGS_BYTES + mtu)
}

pub struct Wire {
    /// The pipe's queue draws from it too.
    pub random: Stream,
    /// The state of the Gilbert-Elliott chain, which starts good.
    is_bad: bool,
    last_arrival: VirtualTime,
}

/// All that an empty wire's later draws depend on, besides its name and the seed.
#[derive(Clone, Copy)]
pub struct Progress {
    position: u64,
    is_bad: bool,
}

impl Progress {
    pub fn reseed(&mut self) {
        self.position = 0;
    }
}

impl Wire {
    pub fn new(random: Stream) -> Self {
        Self {
            random,
            is_bad: false,
            last_arrival: VirtualTime::ZERO,
        }
    }

    pub fn is_empty_at(&self, now: VirtualTime) -> bool {
        self.last_arrival <= now
    }

    /// None if it is as good as new.
    pub fn progress(&self) -> Option<Progress> {
        let (position, is_bad) = (self.random.position().unwrap_or(0), self.is_bad);
        (position > 0 || is_bad).then_some(Progress { position, is_bad })
    }

    pub fn resume(&mut self, progress: Progress) {
        self.random
            .generator()
            .set_word_pos(progress.position.into());
        self.is_bad = progress.is_bad;
    }

    pub fn loses(&mut self, loss: Loss) -> bool {
        let probability = match loss {
            Loss::Independent(probability) => probability,
            Loss::GilbertElliott {
                to_bad,
                to_good,
                when_good,
                when_bad,
            } => {
                self.is_bad ^= self
                    .random
                    .chance(if self.is_bad { to_good } else { to_bad });
                if self.is_bad { when_bad } else { when_good }
            }
        };
        self.random.chance(probability)
    }

    /// As [`vtsim_plan::Alterations::corruption`].
    pub fn corruption(&mut self, settings: &LinkSettings) -> Option<u32> {
        let is_hit = self.random.chance(settings.corrupt);
        is_hit.then(|| self.random.generator().random())
    }

    pub fn duplicates(&mut self, settings: &LinkSettings) -> bool {
        self.random.chance(settings.duplicate)
    }

    /// When a frame whose last bit leaves at `sent` gets to the far end.
    pub fn arrival(&mut self, settings: &LinkSettings, sent: VirtualTime) -> VirtualTime {
        let mut delay = settings.latency;
        if settings.jitter > Span::ZERO {
            let range = settings.least_delay().as_nanos()..=(delay + settings.jitter).as_nanos();
            delay = Span::from_nanos(self.random.generator().random_range(range));
        }
        self.last_arrival = self.last_arrival.max(sent + delay);
        if settings.reorder {
            sent + delay
        } else {
            self.last_arrival
        }
    }
}
