//! The radio channel, which the radios share by 802.11's distributed coordination function (DCF).
//!
//! A radio sends when its back-off is over. Its signal is heard by those in range as it begins, and
//! freezes their back-offs. It is lost to one that hears another signal meanwhile, or sends.
//! A unicast frame is tried until its ACK comes back, or `MAX_ATTEMPTS` times, and a broadcast once.
//!
//! It departs from 802.11 in these ways:
//!
//! - A signal takes no time to travel or to be noticed. So radios that hear each other collide only
//!   when their back-offs end together.
//! - All that hear a unicast frame leave room for its ACK, whether or not they could read it. That
//!   stands for the NAV, the EIFS and the sender's time-out.
//! - There is no capture, RTS, fragmentation or aggregation, and every frame has the same rate.
//!
//! Each radio has at most one step to come. Of the steps at one time, those that end a signal must
//! be taken first, so that one which begins just then does not count as an overlap.

mod backoff;
mod timing;

use vtsim_plan::{DropReason, Network, NodeId, VirtualTime, Wireless};

use crate::random::Stream;
use backoff::Backoff;
use timing::Timing;

/// 802.11's short retry limit.
const MAX_ATTEMPTS: u32 = 7;

/// A frame that a radio has taken from its queue.
#[derive(Clone, Copy)]
pub struct Outgoing {
    /// Its slot in the forwarder.
    pub packet: usize,
    pub bytes: u32,
    /// None for a broadcast.
    pub receiver: Option<NodeId>,
}

#[derive(Clone, Copy)]
pub struct NextStep {
    pub time: VirtualTime,
    /// Whether it may begin a signal, rather than end one.
    pub is_start: bool,
}

/// What one of a radio's steps did.
#[derive(Default)]
pub struct Progress {
    pub has_retried: bool,
    /// An attempt has failed for an overlap: at a radio that it was for, or of its ACK.
    pub has_collided: bool,
    /// The packet that has left the radio. [`Channel::missed_by`] tells who got it.
    pub packet: Option<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The frame is on the air.
    Data,
    /// The receiver has it, and is about to answer.
    Sifs(NodeId),
    Ack,
    /// The sender waits for an ACK that will not come.
    Timeout,
    /// The back-off before a retry.
    Backoff,
}

/// One frame's attempts.
#[derive(Clone, Copy)]
struct Exchange {
    frame: Outgoing,
    attempts: u32,
    /// The receiver has the frame, so a retry that follows a lost ACK delivers nothing.
    is_delivered: bool,
    phase: Phase,
    /// When the phase ends, unless it is a back-off.
    until: VirtualTime,
}

struct Radio {
    backoff: Backoff,
    exchange: Option<Exchange>,
    /// Those in range of its exchange's latest signal, in order.
    audience: Vec<NodeId>,
    /// When the last signal that it hears or sends ends.
    signal_until: VirtualTime,
    /// Whose exchange the latest signal that it heard belongs to, unless that is garbled.
    receiving: Option<NodeId>,
}

pub struct Channel {
    air: Wireless,
    timing: Timing,
    /// For each node. Those of nodes with no radio stay unused.
    radios: Vec<Radio>,
}

impl Channel {
    pub fn of(network: &Network, seed: u64) -> Option<Self> {
        let air = network.wireless.clone()?;
        let radio = |name: &String| Radio {
            backoff: Backoff::new(Stream::named(seed, &["backoff", name])),
            exchange: None,
            audience: Vec::new(),
            signal_until: VirtualTime::ZERO,
            receiving: None,
        };
        Some(Self {
            timing: Timing::new(&air.settings.capacity),
            radios: network.names[..network.nodes].iter().map(radio).collect(),
            air,
        })
    }

    pub fn reseed(&mut self, seed: u64) {
        for radio in &mut self.radios {
            radio.backoff.random.reseed(seed);
        }
    }

    /// Whether the node may send a new frame now.
    pub fn is_free(&self, node: NodeId, now: VirtualTime) -> bool {
        let radio = &self.radios[node.index()];
        radio.exchange.is_none() && radio.backoff.is_over(now, &self.timing)
    }

    /// The node must be free.
    pub fn send(&mut self, node: NodeId, frame: Outgoing, now: VirtualTime) {
        debug_assert!(self.is_free(node, now));
        self.radios[node.index()].exchange = Some(Exchange {
            frame,
            attempts: 1,
            is_delivered: false,
            phase: Phase::Data,
            until: self.put_on_air(node, frame, now),
        });
    }

    /// When to call [`Channel::advance`]. No packet leaves the radio sooner.
    pub fn plan(&mut self, node: NodeId, has_queue: bool) -> Option<NextStep> {
        let radio = &mut self.radios[node.index()];
        match radio.exchange {
            Some(Exchange { phase, until, .. }) if phase != Phase::Backoff => Some(NextStep {
                time: until,
                is_start: matches!(phase, Phase::Sifs(_)),
            }),
            None if !has_queue => None,
            _ => {
                radio.backoff.join(&self.timing);
                Some(NextStep {
                    time: radio.backoff.end(&self.timing),
                    is_start: true,
                })
            }
        }
    }

    /// Takes the step that was planned for `now`. If a back-off has been frozen since, that is none.
    pub fn advance(&mut self, node: NodeId, now: VirtualTime) -> Progress {
        let mut progress = Progress::default();
        let radio = &mut self.radios[node.index()];
        let Some(mut exchange) = radio.exchange else {
            return progress;
        };
        let is_last = exchange.attempts == MAX_ATTEMPTS;
        let next = match (exchange.phase, exchange.frame.receiver) {
            (Phase::Backoff, _) if !radio.backoff.is_over(now, &self.timing) => return progress,
            (Phase::Backoff, _) => {
                progress.has_retried = true;
                exchange.attempts += 1;
                Some((Phase::Data, self.put_on_air(node, exchange.frame, now)))
            }
            (Phase::Data, None) => {
                let audience = &self.radios[node.index()].audience;
                progress.has_collided = audience.iter().any(|&to| self.is_garbled(node, to));
                progress.packet = Some(exchange.frame.packet);
                None
            }
            (Phase::Data, Some(to)) => {
                let is_received = self.missed_by(node, to).is_none();
                progress.has_collided = self.is_garbled(node, to);
                if !exchange.is_delivered && (is_received || is_last) {
                    progress.packet = Some(exchange.frame.packet);
                }
                exchange.is_delivered |= is_received;
                let ack_begins = now + self.timing.sifs();
                Some(match is_received {
                    true => (Phase::Sifs(to), ack_begins),
                    false => (Phase::Timeout, ack_begins + self.timing.ack()),
                })
            }
            (Phase::Sifs(receiver), _) => {
                let end = now + self.timing.ack();
                self.radiate(node, receiver, [now, end], end);
                Some((Phase::Ack, end))
            }
            (Phase::Ack, _) if self.missed_by(node, node).is_none() => None,
            (phase @ (Phase::Ack | Phase::Timeout), _) => {
                progress.has_collided = phase == Phase::Ack && self.is_garbled(node, node);
                (!is_last).then_some((Phase::Backoff, now))
            }
        };
        let radio = &mut self.radios[node.index()];
        match next {
            Some((Phase::Backoff, _)) => radio.backoff.draw(exchange.attempts, &self.timing),
            // A back-off follows every frame, so that a radio with a queue cannot keep the channel.
            None => radio.backoff.draw(0, &self.timing),
            Some(_) => {}
        }
        radio.exchange = next.map(|(phase, until)| Exchange {
            phase,
            until,
            ..exchange
        });
        progress
    }

    /// Why `to` did not get the signal of the `sender`'s exchange that has just ended, if it did not.
    pub fn missed_by(&self, sender: NodeId, to: NodeId) -> Option<DropReason> {
        match self.radios[sender.index()].audience.binary_search(&to) {
            Err(_) => Some(DropReason::NoPath),
            Ok(_) if self.radios[to.index()].receiving == Some(sender) => None,
            Ok(_) => Some(DropReason::Collision),
        }
    }

    fn is_garbled(&self, sender: NodeId, at: NodeId) -> bool {
        self.missed_by(sender, at) == Some(DropReason::Collision)
    }

    /// Returns when the frame ends.
    fn put_on_air(&mut self, sender: NodeId, frame: Outgoing, now: VirtualTime) -> VirtualTime {
        let end = self.timing.end_of_frame(frame.bytes, now);
        let reserved_until = match frame.receiver {
            Some(_) => end + self.timing.sifs() + self.timing.ack(),
            None => end,
        };
        self.radiate(sender, sender, [now, end], reserved_until);
        end
    }

    /// Begins a signal of the `sender`'s exchange. It comes from `source`, which for an ACK is the
    /// receiver.
    fn radiate(
        &mut self,
        sender: NodeId,
        source: NodeId,
        [now, end]: [VirtualTime; 2],
        reserved_until: VirtualTime,
    ) {
        let mut audience = std::mem::take(&mut self.radios[sender.index()].audience);
        let all = self.air.tracks.keys().copied();
        audience.clear();
        audience.extend(all.filter(|&to| to != source && self.air.reaches(source, to, now)));
        for &node in audience.iter().chain([&source]) {
            let radio = &mut self.radios[node.index()];
            radio.receiving = (node != source && radio.signal_until <= now).then_some(sender);
            radio.signal_until = radio.signal_until.max(end);
            radio.backoff.freeze(now, reserved_until, &self.timing);
        }
        self.radios[sender.index()].audience = audience;
    }
}
