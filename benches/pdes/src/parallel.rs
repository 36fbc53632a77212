//! Drives one rank over MPI, and tells the hypervisor how far it has got.

use std::time::{Duration, Instant};

use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, MatchedReceiveVec, Source};
use vtsim_pdes::{Event, Message, Mode, Model, Outcome, Progress, Rank, Time};

/// Few enough for MPI to send them at once, without a word from the receiver.
const MESSAGES_PER_SEND: usize = 1000;
const NAP: Duration = Duration::from_micros(500);
const SIMULATION: i32 = 0;
const MEETING: i32 = 1;

fn encode(message: &Message) -> [u64; 4] {
    let of = |kind: u64, event: &Event| {
        [
            kind << 32 | u64::from(event.to),
            event.time.0,
            event.id,
            event.payload,
        ]
    };
    match message {
        Message::Event(event) => of(0, event),
        Message::Cancel(event) => of(1, event),
        Message::Mark(time) => [2 << 32, time.0, 0, 0],
    }
}

fn decode(&[head, time, id, payload]: &[u64; 4]) -> Message {
    let event = Event {
        time: Time(time),
        id,
        to: (head & 0xffff_ffff) as u32,
        payload,
    };
    match head >> 32 {
        0 => Message::Event(event),
        1 => Message::Cancel(event),
        _ => Message::Mark(event.time),
    }
}

pub struct Peers<'a> {
    world: &'a SimpleCommunicator,
    sleeps: bool,
}

impl<'a> Peers<'a> {
    /// MPI opens a connection on its first use, which is not to be timed.
    pub fn connect(world: &'a SimpleCommunicator, sleeps: bool) -> Self {
        let peers = Self { world, sleeps };
        peers.meet(&[]);
        peers
    }

    /// Rank 0 gets the outcome, the rollbacks, and when they all began.
    pub fn simulate(&self, model: &Model, mode: Mode) -> Option<(Outcome, u64, Instant)> {
        let mut rank = Rank::new(model, mode, self.world.rank().cast_unsigned());
        self.meet(&[]);
        let began = Instant::now();
        loop {
            while let Some((from, words)) = self.poll(self.world.any_process(), SIMULATION) {
                words
                    .as_chunks()
                    .0
                    .iter()
                    .for_each(|words| rank.receive(from, decode(words)));
            }
            let progress = rank.step();
            self.post(&mut rank, matches!(progress, Progress::Waiting));
            match progress {
                Progress::Working(lvt) => _ = vtsim_psx::report(lvt.as_units()),
                Progress::Waiting => self.wait(),
                Progress::Done => break,
            }
        }
        let Outcome {
            events,
            infections,
            digest,
        } = rank.outcome();
        let (mut all, mut rollbacks) = (rank.outcome(), rank.rollbacks);
        for words in self.meet(&[events, infections, digest, rollbacks]) {
            all = all.and(Outcome {
                events: words[0],
                infections: words[1],
                digest: words[2],
            });
            rollbacks += words[3];
        }
        (self.world.rank() == 0).then_some((all, rollbacks, began))
    }

    /// Events wait for a mark to go with, because every send is a frame.
    fn post(&self, rank: &mut Rank, is_waiting: bool) {
        for (peer, outbox) in (0..).zip(&mut rank.outboxes) {
            if is_waiting || matches!(outbox.last(), Some(Message::Mark(_))) {
                for messages in std::mem::take(outbox).chunks(MESSAGES_PER_SEND) {
                    let words: Vec<u64> = messages.iter().flat_map(encode).collect();
                    self.world
                        .process_at_rank(peer)
                        .send_with_tag(&words[..], SIMULATION);
                }
            }
        }
    }

    /// A barrier that waits as the simulation does. Returns what each other rank has brought.
    fn meet(&self, words: &[u64]) -> Vec<Vec<u64>> {
        let others = || {
            (0..self.world.size())
                .filter(|&rank| rank != self.world.rank())
                .map(|rank| self.world.process_at_rank(rank))
        };
        others().for_each(|other| other.send_with_tag(words, MEETING));
        let hear = |other| loop {
            match self.poll(other, MEETING) {
                Some((_, words)) => break words,
                None => self.wait(),
            }
        };
        others().map(hear).collect()
    }

    /// A probe that fails is also what makes MPI read its sockets, so it takes two.
    fn poll(&self, source: impl Source, tag: i32) -> Option<(u32, Vec<u64>)> {
        let probe = || source.immediate_matched_probe_with_tag(tag);
        let (words, status) = probe().or_else(probe)?.matched_receive_vec();
        Some((status.source_rank().cast_unsigned(), words))
    }

    fn wait(&self) {
        vtsim_psx::wait();
        if self.sleeps {
            std::thread::sleep(NAP);
        }
    }
}
