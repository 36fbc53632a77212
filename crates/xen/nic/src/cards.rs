//! Every card, the frames that are on their way through Xen, and the log that Dom0 fetches.
//!
//! A frame has a reference for Dom0, from its report until Dom0 releases it, and one for each queue
//! that it is in. Each delivery gets exactly one receipt.

use core::ops::Range;

use nsx_abi::VirtualTime;

use crate::frames::Frames;
use crate::hypervisor::Hypervisor;
use crate::messages::{
    CardId, Connection, Delivery, FrameId, HEADER_BYTES, MAX_FRAME_BYTES, OVERHEAD_BYTES, Order,
    Outcome, Progress, Report,
};
use crate::moderation::Moderation;
use crate::offload::{self, Kind};
use crate::queues::{Queue, Queues};
use crate::rings::{Broken, Pieces, Rings, Taken};

pub const NIC_MAX_CARDS: usize = 32_768;

/// Outside Xen there are fewer, so that a test can have its cards on the stack.
const MAX_CARDS: usize = NIC_MAX_CARDS / if cfg!(target_os = "none") { 1 } else { 8 };

/// How many frames may wait in a card for its guest to post buffers.
pub const QUEUE_FRAMES: u32 = 32_767;

/// What all cards' queues may take together, 128 MiB. The rest is for frames in flight.
const MAX_WAITING_CHUNKS: usize = 65_536;

/// Dom0 must fetch a log of this length, even if no clock waits for it.
const MAX_LOG_ENTRIES: u32 = 1024;

#[derive(Clone, Copy)]
struct Card {
    /// 0 until it is attached. Xen has one time of arrival for all the cards of a domain.
    domain: u32,
    /// None while it has no driver, and once that has broken a ring.
    rings: Option<Rings>,
    /// Frames whose time has not yet come.
    coming: Queue,
    /// Frames that have arrived, and found no buffer.
    waiting: Queue,
    moderation: Moderation,
}

#[derive(Clone, Copy)]
enum Logged {
    Sent(CardId, FrameId, VirtualTime),
    Receipt(u32, Outcome),
}

struct Log<H: Hypervisor> {
    entries: Queues<H, Logged>,
    queue: Queue,
    /// No frame in it was sent before this.
    earliest: Option<VirtualTime>,
}

impl<H: Hypervisor> Log<H> {
    /// None if there is no memory for it.
    fn write(&mut self, hypervisor: &H, entry: Logged) -> Option<()> {
        self.entries.push(hypervisor, &mut self.queue, entry)
    }
}

pub struct Cards<H: Hypervisor> {
    pub hypervisor: H,
    cards: [Card; MAX_CARDS],
    /// No card from this number on has ever been attached.
    cards_used: u16,
    frames: Frames<H>,
    coming: Queues<H, (Delivery, FrameId)>,
    waiting: Queues<H, FrameId>,
    waiting_chunks: usize,
    untaken: u32,
    log: Log<H>,
    keeps_bytes: bool,
    is_exhausted: bool,
    /// [`Progress::changes`], when the cards of stopped nodes were last emptied.
    changes_seen: u64,
    pieces: Pieces,
    scratch: [u8; MAX_FRAME_BYTES],
}

impl<H: Hypervisor> Cards<H> {
    pub const fn new(hypervisor: H) -> Self {
        let card = Card {
            domain: 0,
            rings: None,
            coming: Queue::EMPTY,
            waiting: Queue::EMPTY,
            moderation: Moderation::IDLE,
        };
        Self {
            hypervisor,
            cards: [card; MAX_CARDS],
            cards_used: 0,
            frames: Frames::new(),
            coming: Queues::new(),
            waiting: Queues::new(),
            waiting_chunks: 0,
            untaken: 0,
            log: Log {
                entries: Queues::new(),
                queue: Queue::EMPTY,
                earliest: None,
            },
            keeps_bytes: false,
            is_exhausted: false,
            changes_seen: 0,
            pieces: Pieces::EMPTY,
            scratch: [0; MAX_FRAME_BYTES],
        }
    }

    /// The running guest has notified its card: it has sent frames, or posted buffers.
    pub fn on_notification(&mut self, card: CardId) {
        if self
            .take_sent(card)
            .and_then(|()| self.give_waiting(card))
            .is_err()
        {
            self.disconnect(card);
        }
        self.interrupt_if_owed(card);
    }

    /// The time has come of the next frame for the card's domain, or of an interrupt that it is owed.
    pub fn on_arrival(&mut self, id: CardId) {
        let cards = self.cards_of_domain(id);
        let Some(mut clock) = self.hypervisor.clock(id) else {
            return cards.map(CardId).for_each(|card| self.drop_coming(card));
        };
        let mut time = self.first_arrival(cards.clone());
        loop {
            let mut is_holding = false;
            for card in cards.clone().map(CardId) {
                is_holding |= self.receive_until(card, time, clock);
            }
            time = self.first_arrival(cards.clone());
            // A hold is short, and so is this loop.
            match is_holding.then(|| self.hypervisor.leap(id, time)).flatten() {
                Some(later) => clock = later,
                None => return self.hypervisor.set_arrival(id, time),
            }
        }
    }

    /// Returns whether the card then holds its interrupt back.
    fn receive_until(&mut self, id: CardId, time: VirtualTime, clock: VirtualTime) -> bool {
        // A hold ends ahead of a frame at the same time, of which Xen may not have heard yet.
        if let Some(card) = self.card(id)
            && card.moderation.deadline() <= time
        {
            card.moderation = Moderation::IDLE;
            self.interrupt_if_owed(id);
        }
        while let Some((delivery, frame)) = self.pop_coming(id, time) {
            let outcome = match self.receive(id, frame, time) {
                true => Outcome::Received(clock),
                false => Outcome::Overflowed,
            };
            self.frames.release(frame);
            self.write_log(Logged::Receipt(delivery.ticket, outcome));
        }
        self.card(id)
            .is_some_and(|card| card.moderation.is_holding())
    }

    /// Carries out a batch from Dom0. It stops with None at an order that makes no sense.
    pub fn carry_out(&mut self, mut orders: &[u8]) -> Option<()> {
        let progress = self.hypervisor.progress();
        while !orders.is_empty() {
            match Order::decode(&mut orders)? {
                Order::Attach { card, domain } => {
                    self.card(card)?.domain = domain;
                    self.cards_used = self.cards_used.max(card.0 + 1);
                    self.hypervisor.attach(card, domain).then_some(())?;
                }
                Order::Detach(card) => {
                    self.card(card)?.moderation = Moderation::IDLE;
                    self.drop_coming(card);
                    self.disconnect(card);
                    self.hypervisor.detach(card);
                }
                Order::Connect(card, connection) => self.connect(card, connection)?,
                Order::Disconnect(card) => self.disconnect(card),
                Order::SetHeadroom(card, bytes) => {
                    if let Some(rings) = rings_of(&mut self.cards, card) {
                        rings.set_headroom(bytes);
                    }
                }
                Order::KeepBytes => self.keeps_bytes = true,
                Order::Deliver(delivery, frame) => {
                    self.frames.retain(frame)?;
                    self.schedule(delivery, frame, &progress)?;
                }
                Order::DeliverLast(delivery, frame) => {
                    self.frames.length(frame)?;
                    self.schedule(delivery, frame, &progress)?;
                }
                Order::Inject(delivery, bytes) => {
                    (HEADER_BYTES..=MAX_FRAME_BYTES)
                        .contains(&bytes.len())
                        .then_some(())?;
                    match self.frames.store(&self.hypervisor, bytes, Kind::of(bytes)) {
                        Some(frame) => self.schedule(delivery, frame, &progress)?,
                        None => self.is_exhausted = true,
                    }
                }
                Order::Release(frame) => self.frames.release(frame)?,
                Order::SetDue(card, due) => self.hypervisor.set_due(card, due),
                Order::Decide(decided, undecided) => {
                    let unfetched = self.log.earliest.unwrap_or(VirtualTime::NEVER);
                    self.hypervisor.decide(decided, undecided.min(unfetched));
                }
            }
        }
        Some(())
    }

    /// Moves as much of the log as fits into `output`, and returns how many bytes that took.
    pub fn fetch(&mut self, output: &mut [u8]) -> Option<usize> {
        let progress = self.hypervisor.progress();
        if core::mem::replace(&mut self.changes_seen, progress.changes) != progress.changes {
            for card in (0..self.cards_used).map(CardId) {
                if self.next_frame(card) != VirtualTime::NEVER
                    && self.hypervisor.clock(card).is_none()
                {
                    self.drop_coming(card);
                }
            }
        }
        let room = output.len().checked_sub(OVERHEAD_BYTES)?;
        let mut used = 0;
        while let Some(length) = self.report_first(output.get_mut(used..room)?) {
            self.log.entries.pop(&mut self.log.queue);
            used += length;
        }
        let has_more = self.log.queue.length > 0;
        self.log.earliest = self.log.earliest.filter(|_| has_more);
        let end = Report::End {
            progress,
            untaken: self.untaken,
            has_more,
            is_exhausted: self.is_exhausted,
        };
        Some(used + end.encode(output.get_mut(used..)?)?)
    }

    fn report_first(&mut self, output: &mut [u8]) -> Option<usize> {
        let report = match self.log.entries.first(&self.log.queue)? {
            Logged::Receipt(ticket, outcome) => Report::Receipt { ticket, outcome },
            Logged::Sent(card, frame, at) => {
                let most = if self.keeps_bytes {
                    MAX_FRAME_BYTES
                } else {
                    HEADER_BYTES
                };
                Report::Sent {
                    card,
                    frame,
                    at,
                    length: self.frames.length(frame)?,
                    bytes: self.frames.bytes(frame, most, &mut self.scratch)?,
                }
            }
        };
        report.encode(output)
    }

    fn write_log(&mut self, entry: Logged) {
        self.is_exhausted |= self.log.write(&self.hypervisor, entry).is_none();
    }

    fn card(&mut self, id: CardId) -> Option<&mut Card> {
        self.cards.get_mut(usize::from(id.0))
    }

    /// A guest that names rings which it has not granted is left without a card.
    fn connect(&mut self, id: CardId, connection: Connection) -> Option<()> {
        self.card(id)?;
        self.disconnect(id);
        if self.hypervisor.connect(id, connection) {
            self.card(id)?.rings = Rings::new(&self.hypervisor, id).ok();
        }
        Some(())
    }

    /// What waited for the guest stays counted as untaken.
    fn disconnect(&mut self, id: CardId) {
        while self.pop_waiting(id).is_some() {}
        if let Some(card) = self.card(id) {
            card.rings = None;
            self.hypervisor.disconnect(id);
        }
    }

    fn interrupt_if_owed(&mut self, id: CardId) {
        if let Some(card) = self.cards.get_mut(usize::from(id.0))
            && let Some(rings) = &mut card.rings
        {
            rings.interrupt_if_owed(&self.hypervisor, card.moderation.is_holding());
        }
    }
}

fn rings_of(cards: &mut [Card], id: CardId) -> Option<&mut Rings> {
    cards.get_mut(usize::from(id.0))?.rings.as_mut()
}

/// From a guest.
impl<H: Hypervisor> Cards<H> {
    fn take_sent(&mut self, id: CardId) -> Result<(), Broken> {
        for _ in 0..=Rings::MAX_PACKETS {
            if !self.take_packet(id)? {
                return Ok(());
            }
        }
        // The ring has grown while its guest stood still, so it has answered its own requests.
        Err(Broken)
    }

    /// Returns whether there was one. One from a node that is not on the timeline is dropped.
    fn take_packet(&mut self, id: CardId) -> Result<bool, Broken> {
        let Some(rings) = rings_of(&mut self.cards, id) else {
            return Ok(false);
        };
        let (hypervisor, log) = (&self.hypervisor, &mut self.log);
        let (bytes, segment_size) =
            match rings.take(hypervisor, &mut self.pieces, &mut self.scratch)? {
                Taken::Nothing => return Ok(false),
                Taken::Refused => return Ok(true),
                Taken::Packet(bytes, segment_size) => (bytes, segment_size),
            };
        let must_fetch = log.queue.length >= MAX_LOG_ENTRIES || self.is_exhausted;
        let Some(at) = hypervisor.send(must_fetch) else {
            return Ok(true);
        };
        log.earliest = Some(log.earliest.map_or(at, |earliest| earliest.min(at)));
        let mut log_frame = |bytes: &[u8], kind| {
            let frame = self.frames.store(hypervisor, bytes, kind);
            let entry = frame.map(|frame| Logged::Sent(id, frame, at));
            self.is_exhausted |= entry
                .and_then(|entry| log.write(hypervisor, entry))
                .is_none();
        };
        match segment_size {
            Some(size) => drop(offload::segment(bytes, size, log_frame)),
            None => log_frame(bytes, Kind::of(bytes)),
        }
        Ok(true)
    }
}

/// To a guest.
impl<H: Hypervisor> Cards<H> {
    /// Takes over one of the frame's references.
    fn schedule(&mut self, delivery: Delivery, frame: FrameId, progress: &Progress) -> Option<()> {
        let card = self.cards.get_mut(usize::from(delivery.card.0))?;
        let is_first = card.coming.length == 0;
        let pushed = self
            .coming
            .push(&self.hypervisor, &mut card.coming, (delivery, frame));
        self.is_exhausted |= pushed.is_none();
        // While every clock stands at the limit, Dom0 may go on to freeze or halt the node.
        let has_come = progress.sys_lvt >= progress.limit && delivery.due <= progress.sys_lvt;
        if has_come || (is_first && self.hypervisor.clock(delivery.card).is_none()) {
            self.on_arrival(delivery.card);
        } else if is_first {
            self.announce_arrival(delivery.card);
        }
        Some(())
    }

    /// The numbers of this card and of the others that its domain has.
    fn cards_of_domain(&self, id: CardId) -> Range<u16> {
        let domain = |number: u16| self.cards.get(usize::from(number)).map(|card| card.domain);
        let own = domain(id.0).filter(|&domain| domain != 0);
        let mut cards = id.0..id.0.saturating_add(1);
        while own.is_some() && cards.start > 0 && domain(cards.start - 1) == own {
            cards.start -= 1;
        }
        while own.is_some() && domain(cards.end) == own {
            cards.end += 1;
        }
        cards
    }

    fn first_arrival(&mut self, cards: Range<u16>) -> VirtualTime {
        cards
            .map(|card| self.next_arrival(CardId(card)))
            .fold(VirtualTime::NEVER, Ord::min)
    }

    fn announce_arrival(&mut self, id: CardId) {
        let time = self.first_arrival(self.cards_of_domain(id));
        self.hypervisor.set_arrival(id, time);
    }

    /// The next time at which the card has anything to do.
    fn next_arrival(&mut self, id: CardId) -> VirtualTime {
        let hold = self.card(id).map(|card| card.moderation.deadline());
        self.next_frame(id).min(hold.unwrap_or(VirtualTime::NEVER))
    }

    fn next_frame(&mut self, id: CardId) -> VirtualTime {
        let card = self.cards.get(usize::from(id.0));
        let first = card.and_then(|card| self.coming.first(&card.coming));
        first.map_or(VirtualTime::NEVER, |(delivery, _)| delivery.due)
    }

    fn pop_coming(&mut self, id: CardId, until: VirtualTime) -> Option<(Delivery, FrameId)> {
        (self.next_frame(id) <= until).then_some(())?;
        self.coming
            .pop(&mut self.cards.get_mut(usize::from(id.0))?.coming)
    }

    fn drop_coming(&mut self, id: CardId) {
        while let Some((delivery, frame)) = self.pop_coming(id, VirtualTime::NEVER) {
            self.frames.release(frame);
            self.write_log(Logged::Receipt(delivery.ticket, Outcome::Down));
        }
        self.announce_arrival(id);
    }

    /// Gives the frame to the guest, or queues it. Returns whether there was room for either.
    fn receive(&mut self, id: CardId, frame: FrameId, now: VirtualTime) -> bool {
        let Some(card) = self.card(id).filter(|card| card.rings.is_some()) else {
            return false;
        };
        let given = match card.waiting.length {
            0 => self.give(id, frame),
            QUEUE_FRAMES.. => return false,
            _ => Ok(false),
        };
        // A guest whose ring is full must not be kept waiting.
        let kind = given
            .as_ref()
            .is_ok_and(|&is_given| is_given)
            .then(|| self.frames.kind(frame));
        self.moderate(id, kind.unwrap_or(Kind::Other), now);
        match given {
            Ok(true) => true,
            Ok(false) => self.push_waiting(id, frame).is_some(),
            Err(Broken) => {
                self.disconnect(id);
                false
            }
        }
    }

    fn moderate(&mut self, id: CardId, kind: Kind, now: VirtualTime) {
        if let Some(card) = self.cards.get_mut(usize::from(id.0))
            && let Some(rings) = &card.rings
        {
            card.moderation
                .note(kind, now, || rings.gap(&self.hypervisor));
        }
        self.interrupt_if_owed(id);
    }

    fn give(&mut self, id: CardId, frame: FrameId) -> Result<bool, Broken> {
        let kind = self.frames.kind(frame);
        let bytes = self.frames.bytes(frame, MAX_FRAME_BYTES, &mut self.scratch);
        let (rings, bytes) = rings_of(&mut self.cards, id).zip(bytes).ok_or(Broken)?;
        rings.give(&self.hypervisor, bytes, kind)
    }

    fn give_waiting(&mut self, id: CardId) -> Result<(), Broken> {
        while let Some(card) = self.cards.get(usize::from(id.0))
            && let Some(frame) = self.waiting.first(&card.waiting)
            && self.give(id, frame)?
        {
            self.pop_waiting(id);
            self.untaken -= 1;
        }
        Ok(())
    }

    fn push_waiting(&mut self, id: CardId, frame: FrameId) -> Option<()> {
        let chunks = self.waiting_chunks + self.frames.size(frame);
        (chunks <= MAX_WAITING_CHUNKS).then_some(())?;
        let card = self.cards.get_mut(usize::from(id.0))?;
        self.waiting
            .push(&self.hypervisor, &mut card.waiting, frame)?;
        self.waiting_chunks = chunks;
        self.untaken = self.untaken.saturating_add(1);
        self.frames.retain(frame)
    }

    fn pop_waiting(&mut self, id: CardId) -> Option<()> {
        let frame = self
            .waiting
            .pop(&mut self.cards.get_mut(usize::from(id.0))?.waiting)?;
        self.waiting_chunks = self.waiting_chunks.saturating_sub(self.frames.size(frame));
        self.frames.release(frame)
    }
}
