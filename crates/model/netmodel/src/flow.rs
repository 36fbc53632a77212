//! When a modelled flow sends.

use std::collections::BTreeMap;

use rand::Rng;
use vtsim_plan::{Flow, Network, Pattern, Span, VirtualTime};

use crate::headers::Headers;
use crate::random::Stream;

pub struct Source {
    pub flow: Flow,
    pub headers: Headers,
    random: Stream,
    /// The sum of its gaps so far, which leaves out the times that it was off.
    active: Span,
}

impl Source {
    pub fn all(network: &Network, seed: u64) -> Vec<Self> {
        let mut twins = BTreeMap::<_, u32>::new();
        let source = |(number, flow): (u16, &Flow)| {
            let twin = twins
                .entry((flow.from, flow.to))
                .and_modify(|count| *count += 1)
                .or_default();
            let name = [
                "flow",
                network.name(flow.from),
                network.name(flow.to),
                &twin.to_string(),
            ];
            Self {
                flow: flow.clone(),
                headers: Headers::of_flow(number),
                random: Stream::named(seed, &name),
                active: Span::ZERO,
            }
        };
        (1..).zip(&network.flows).map(source).collect()
    }

    pub fn reseed(&mut self, seed: u64) {
        self.random.reseed(seed);
    }

    /// The time of the next frame, if there is one.
    pub fn advance(&mut self) -> Option<VirtualTime> {
        let gap = self.flow.rate.time_for(self.flow.frame_bytes);
        let gap = match self.flow.pattern {
            Pattern::Poisson => self.exponential(gap),
            Pattern::Constant | Pattern::OnOff { .. } => gap,
        };
        self.active += gap;
        let rested = match self.flow.pattern {
            Pattern::OnOff { on, off } => {
                (self.active.as_nanos() / on.as_nanos()).saturating_mul(off.as_nanos())
            }
            Pattern::Constant | Pattern::Poisson => 0,
        };
        Some(self.flow.start + self.active + Span::from_nanos(rested))
            .filter(|&next| next < self.flow.stop)
    }

    #[expect(
        clippy::cast_possible_truncation,
        clippy::cast_sign_loss,
        reason = "it is not negative, and the cast saturates"
    )]
    fn exponential(&mut self, mean: Span) -> Span {
        let factor = -(1.0 - self.random.generator().random::<f64>()).ln();
        Span::from_nanos((mean.as_nanos() as f64 * factor).round() as u64)
    }
}
