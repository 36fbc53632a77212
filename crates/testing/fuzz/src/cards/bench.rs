//! Xen and Dom0 around the cards of three guests. Time stands, so every delivery is at once.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use vtsim_nic::messages::{
    CardId, Connection, Delivery, FrameId, NIC_BATCH_BYTES, Order, Outcome, Progress, Report,
};
use vtsim_nic::{BLOCK_BYTES, Cards, Grant, Hypervisor, RingPage};
use vtsim_plan::VirtualTime;

use super::guest::Guest;

pub const CARDS: [CardId; 3] = [CardId(0), CardId(1), CardId(2)];

/// For one notification: two rings full, and one frame of the most pieces in each.
const MAX_COPIES: u32 = 2 * (256 + 18);

#[derive(Default)]
pub struct Xen {
    guests: [Guest; 3],
    is_connected: [Cell<bool>; 3],
    /// How often the cards have used a grant, and taken memory.
    copies: Cell<u32>,
    pub blocks: Cell<u32>,
    pub interrupts: [Cell<u32>; 3],
}

impl Xen {
    fn copy(
        &self,
        card: CardId,
        grant: Grant,
        length: usize,
        work: impl FnOnce(&mut [u8]),
    ) -> bool {
        self.copies.set(self.copies.get() + 1);
        self.guests[usize::from(card.0)].access(grant, length, work)
    }
}

impl Hypervisor for Xen {
    type Block<T: 'static> = Block<T>;

    fn allocate<T: Copy + 'static>(&self, item: T) -> Option<Block<T>> {
        self.blocks.set(self.blocks.get() + 1);
        Some(Block(Box::new(vec![item; BLOCK_BYTES / size_of::<T>()])))
    }

    fn attach(&self, _: CardId, _: u32) -> bool {
        true
    }

    fn detach(&self, _: CardId) {}

    fn connect(&self, card: CardId, _: Connection) -> bool {
        self.is_connected[usize::from(card.0)].set(true);
        true
    }

    fn disconnect(&self, card: CardId) {
        self.is_connected[usize::from(card.0)].set(false);
    }

    fn rings(&self, card: CardId) -> Option<[&RingPage; 2]> {
        let index = usize::from(card.0);
        let rings = self.guests[index].rings.each_ref();
        self.is_connected[index].get().then_some(rings)
    }

    fn read(&self, card: CardId, from: Grant, bytes: &mut [u8]) -> bool {
        self.copy(card, from, bytes.len(), |page| bytes.copy_from_slice(page))
    }

    fn write(&self, card: CardId, to: Grant, bytes: &[u8]) -> bool {
        self.copy(card, to, bytes.len(), |page| page.copy_from_slice(bytes))
    }

    fn interrupt(&self, card: CardId) {
        self.interrupts[usize::from(card.0)].update(|count| count + 1);
    }

    fn send(&self, _: bool) -> Option<VirtualTime> {
        Some(VirtualTime::ZERO)
    }

    fn clock(&self, _: CardId) -> Option<VirtualTime> {
        Some(VirtualTime::ZERO)
    }

    fn leap(&self, _: CardId, _: VirtualTime) -> Option<VirtualTime> {
        None
    }

    fn set_arrival(&self, _: CardId, _: VirtualTime) {}

    fn set_due(&self, _: CardId, _: VirtualTime) {}

    fn progress(&self) -> Progress {
        Progress::default()
    }

    fn decide(&self, _: VirtualTime, _: VirtualTime) {}
}

/// One pointer, as in Xen. With a whole `Vec` for each block, the cards would overflow a test's stack.
#[allow(clippy::box_collection)]
pub struct Block<T>(Box<Vec<T>>);

impl<T> Deref for Block<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Block<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

pub struct Bench {
    pub cards: Box<Cards<Xen>>,
    /// Every frame that the cards have reported.
    frames: Vec<FrameId>,
    reports: Vec<u8>,
}

impl Default for Bench {
    fn default() -> Self {
        let mut bench = Self {
            cards: Box::new(Cards::new(Xen::default())),
            frames: Vec::new(),
            reports: vec![0; NIC_BATCH_BYTES],
        };
        bench.order(Order::KeepBytes);
        CARDS.into_iter().for_each(|card| bench.connect(card));
        bench
    }
}

impl Bench {
    pub fn guest(&self, card: CardId) -> &Guest {
        &self.cards.hypervisor.guests[usize::from(card.0)]
    }

    fn try_order(&mut self, order: Order) -> Option<()> {
        let length = order.encode(&mut self.reports)?;
        self.cards.carry_out(&self.reports[..length])
    }

    pub fn order(&mut self, order: Order) {
        assert!(self.try_order(order).is_some(), "{order:?} was refused");
    }

    pub fn connect(&mut self, card: CardId) {
        let connection = Connection {
            send_ring: 0,
            receive_ring: 0,
            port: 1,
        };
        self.order(Order::Connect(card, connection));
    }

    fn fetch(&mut self, mut take: impl FnMut(Report)) {
        let mut is_empty = false;
        while !is_empty {
            let length = self.cards.fetch(&mut self.reports).expect("there is room");
            let mut reports = &self.reports[..length];
            while let Some(report) = Report::decode(&mut reports) {
                match report {
                    Report::End {
                        has_more,
                        is_exhausted,
                        ..
                    } => {
                        assert!(!is_exhausted);
                        is_empty = !has_more;
                    }
                    other => take(other),
                }
            }
            assert!(reports.is_empty());
        }
    }

    /// `from` notifies its card. What it has sent goes to `to`, and is returned with the outcome.
    pub fn relay(&mut self, from: CardId, to: CardId) -> Vec<(Vec<u8>, Outcome)> {
        self.cards.hypervisor.copies.set(0);
        self.cards.on_notification(from);
        assert!(self.cards.hypervisor.copies.get() <= MAX_COPIES);
        let mut sent = Vec::new();
        self.fetch(|report| match report {
            Report::Sent {
                card, frame, bytes, ..
            } if card == from => sent.push((frame, bytes.to_vec())),
            other => panic!("{other:?} came unasked"),
        });
        for (ticket, &(frame, _)) in (0..).zip(&sent) {
            let delivery = Delivery {
                card: to,
                due: VirtualTime::ZERO,
                ticket,
            };
            self.order(Order::Deliver(delivery, frame));
            self.order(Order::Release(frame));
            self.frames.push(frame);
        }
        let mut outcomes = Vec::new();
        self.fetch(|report| match report {
            Report::Receipt { ticket, outcome } if ticket as usize == outcomes.len() => {
                outcomes.push(outcome)
            }
            other => panic!("{other:?} came out of turn"),
        });
        assert_eq!(outcomes.len(), sent.len());
        let bytes = sent.into_iter().map(|(_, bytes)| bytes);
        bytes.zip(outcomes).collect()
    }

    /// All that has come for a guest which keeps posting buffers.
    pub fn drain(&mut self, card: CardId) -> Vec<Vec<u8>> {
        let mut frames = self.guest(card).receive();
        loop {
            self.guest(card).post(u32::MAX);
            self.cards.on_notification(card);
            match self.guest(card).receive() {
                more if more.is_empty() => return frames,
                more => frames.extend(more),
            }
        }
    }

    /// Once the cards have gone, no frame may be left.
    pub fn close(mut self) {
        for card in CARDS {
            self.order(Order::Detach(card));
        }
        for frame in std::mem::take(&mut self.frames) {
            assert!(self.try_order(Order::Release(frame)).is_none(), "a leak");
        }
    }
}
