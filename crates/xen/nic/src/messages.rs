//! What Dom0 and the cards tell each other, in batches.
//!
//! Dom0 traps into Xen with a forced CPUID of [`NIC_LEAF`]. RDI and RSI have the address and the
//! length of its [`Order`]s, RDX has room for [`NIC_BATCH_BYTES`] of [`Report`]s, and RCX says
//! whether it wants any. RAX returns their length, or a negative error number.

use nsx_abi::VirtualTime;
pub use nsx_abi::control::Progress;

pub const NIC_LEAF: u32 = 0x4f4e_4943;
pub const NIC_BATCH_BYTES: usize = 262_144;

/// In RCX: only carry out the orders.
pub const NIC_ORDER: u32 = 0;
/// Carry them out, and fetch the log.
pub const NIC_FETCH: u32 = 1;
/// Between those two, Dom0 sleeps until NSX alerts it, and so counts as idle. That fails with
/// `EINTR` if anything else has happened to Dom0 since it was last really idle.
pub const NIC_WAIT: u32 = 2;

pub const MAX_FRAME_BYTES: usize = 65_535;
pub const HEADER_BYTES: usize = 14;

/// Dom0 numbers the cards. One domain's are consecutive, and are attached in order.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CardId(pub u16);

/// Xen's name for a frame, from [`Report::Sent`] until [`Order::Release`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameId(pub u32);

/// What a guest's driver has put in xenstore.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    pub send_ring: u32,
    pub receive_ring: u32,
    pub port: u32,
}

/// One receiver of a frame. Each card's must come in the order of their times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub card: CardId,
    pub due: VirtualTime,
    /// Comes back in its [`Report::Receipt`].
    pub ticket: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order<'a> {
    Attach {
        card: CardId,
        domain: u32,
    },
    Detach(CardId),
    Connect(CardId, Connection),
    Disconnect(CardId),
    /// The guest wants this many bytes left free before each frame, for XDP.
    SetHeadroom(CardId, u32),
    /// From now on, report each frame whole.
    KeepBytes,
    Deliver(Delivery, FrameId),
    /// The same, and a `Release`.
    DeliverLast(Delivery, FrameId),
    /// Delivers a frame that Xen does not have.
    Inject(Delivery, &'a [u8]),
    Release(FrameId),
    /// No frame that is still in Dom0 reaches the card's node before this.
    SetDue(CardId, VirtualTime),
    /// Ends a batch. Dom0 has decided fates as late as the first time. The second is that of the
    /// earliest frame that it has fetched and not yet given to its model.
    Decide(VirtualTime, VirtualTime),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// By the receiver's clock.
    Received(VirtualTime),
    /// The card's queue was full, or it had no driver.
    Overflowed,
    /// The node was frozen or had halted.
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report<'a> {
    Sent {
        card: CardId,
        frame: FrameId,
        at: VirtualTime,
        length: u32,
        /// The Ethernet header at least.
        bytes: &'a [u8],
    },
    Receipt {
        ticket: u32,
        outcome: Outcome,
    },
    /// Ends a batch.
    End {
        /// From before the log was read.
        progress: Progress,
        /// How many frames that were received have not got into their guests.
        untaken: u32,
        /// The log had more than fitted.
        has_more: bool,
        /// Xen has had no memory for a frame, and lost it.
        is_exhausted: bool,
    },
}

/// Every message is one of these, and then its bytes.
#[derive(Default)]
struct Record<'a> {
    kind: u16,
    card: u16,
    numbers: [u32; 2],
    time: u64,
    bytes: &'a [u8],
}

const RECORD_BYTES: usize = 24;

/// What a message takes besides its bytes, at most.
pub const OVERHEAD_BYTES: usize = RECORD_BYTES + size_of::<Progress>();

fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*first)
}

fn put(output: &mut &mut [u8], bytes: &[u8]) -> Option<()> {
    let (first, rest) = core::mem::take(output).split_at_mut_checked(bytes.len())?;
    first.copy_from_slice(bytes);
    *output = rest;
    Some(())
}

impl<'a> Record<'a> {
    fn of(kind: u16, CardId(card): CardId, numbers: [u32; 2], time: VirtualTime) -> Self {
        Self {
            kind,
            card,
            numbers,
            time: time.as_nanos(),
            bytes: &[],
        }
    }

    fn with(self, bytes: &'a [u8]) -> Self {
        Self { bytes, ..self }
    }

    /// Returns how much of `output` it has taken.
    fn encode(&self, mut output: &mut [u8]) -> Option<usize> {
        let length = u32::try_from(self.bytes.len()).ok()?;
        put(&mut output, &self.kind.to_le_bytes())?;
        put(&mut output, &self.card.to_le_bytes())?;
        for number in [length, self.numbers[0], self.numbers[1]] {
            put(&mut output, &number.to_le_bytes())?;
        }
        put(&mut output, &self.time.to_le_bytes())?;
        if !self.bytes.is_empty() {
            put(&mut output, self.bytes)?;
        }
        Some(RECORD_BYTES + self.bytes.len())
    }

    fn decode(input: &mut &'a [u8]) -> Option<Self> {
        let (kind, card) = (take(input)?, take(input)?);
        let [length, first, second] = [take(input)?, take(input)?, take(input)?];
        let time = take(input)?;
        let (bytes, rest) = input.split_at_checked(u32::from_le_bytes(length) as usize)?;
        *input = rest;
        Some(Self {
            kind: u16::from_le_bytes(kind),
            card: u16::from_le_bytes(card),
            numbers: [first, second].map(u32::from_le_bytes),
            time: u64::from_le_bytes(time),
            bytes,
        })
    }
}

const NO_CARD: CardId = CardId(0);
const NO_TIME: VirtualTime = VirtualTime::ZERO;

impl<'a> Order<'a> {
    /// Returns how much of `output` it has taken, or None if it does not fit.
    pub fn encode(&self, output: &mut [u8]) -> Option<usize> {
        let plain = |kind, card, number| Record::of(kind, card, [number, 0], NO_TIME);
        let record = match *self {
            Self::Attach { card, domain } => plain(0, card, domain),
            Self::Detach(card) => plain(1, card, 0),
            Self::Connect(card, connection) => Record {
                numbers: [connection.send_ring, connection.receive_ring],
                time: connection.port.into(),
                ..plain(2, card, 0)
            },
            Self::Disconnect(card) => plain(3, card, 0),
            Self::KeepBytes => plain(4, NO_CARD, 0),
            Self::Deliver(to, frame) => Record::of(5, to.card, [to.ticket, frame.0], to.due),
            Self::DeliverLast(to, frame) => Record::of(11, to.card, [to.ticket, frame.0], to.due),
            Self::Inject(to, bytes) => Record::of(6, to.card, [to.ticket, 0], to.due).with(bytes),
            Self::Release(frame) => plain(7, NO_CARD, frame.0),
            Self::SetDue(card, due) => Record::of(8, card, [0; 2], due),
            Self::SetHeadroom(card, bytes) => plain(10, card, bytes),
            Self::Decide(decided, undecided) => {
                let bytes = undecided.as_nanos().to_le_bytes();
                return Record::of(9, NO_CARD, [0; 2], decided)
                    .with(&bytes)
                    .encode(output);
            }
        };
        record.encode(output)
    }

    /// Takes one from the front of `input`.
    pub fn decode(input: &mut &'a [u8]) -> Option<Self> {
        let mut record = Record::decode(input)?;
        let (card, time) = (CardId(record.card), VirtualTime::from_nanos(record.time));
        let [first, second] = record.numbers;
        let delivery = Delivery {
            card,
            due: time,
            ticket: first,
        };
        Some(match record.kind {
            0 => Self::Attach {
                card,
                domain: first,
            },
            1 => Self::Detach(card),
            2 => Self::Connect(
                card,
                Connection {
                    send_ring: first,
                    receive_ring: second,
                    port: record.time.try_into().ok()?,
                },
            ),
            3 => Self::Disconnect(card),
            4 => Self::KeepBytes,
            5 => Self::Deliver(delivery, FrameId(second)),
            6 => Self::Inject(delivery, record.bytes),
            7 => Self::Release(FrameId(first)),
            8 => Self::SetDue(card, time),
            9 => Self::Decide(time, take_time(&mut record.bytes)?),
            10 => Self::SetHeadroom(card, first),
            11 => Self::DeliverLast(delivery, FrameId(second)),
            _ => return None,
        })
    }
}

fn take_time(input: &mut &[u8]) -> Option<VirtualTime> {
    Some(VirtualTime::from_nanos(u64::from_le_bytes(take(input)?)))
}

impl<'a> Report<'a> {
    /// As [`Order::encode`].
    pub fn encode(&self, output: &mut [u8]) -> Option<usize> {
        match *self {
            Self::Sent {
                card,
                frame,
                at,
                length,
                bytes,
            } => Record::of(0, card, [frame.0, length], at)
                .with(bytes)
                .encode(output),
            Self::Receipt { ticket, outcome } => {
                let (kind, time) = match outcome {
                    Outcome::Received(at) => (1, at),
                    Outcome::Overflowed => (2, NO_TIME),
                    Outcome::Down => (3, NO_TIME),
                };
                Record::of(kind, NO_CARD, [ticket, 0], time).encode(output)
            }
            Self::End {
                progress,
                untaken,
                has_more,
                is_exhausted,
            } => {
                let flags = u32::from(has_more) | u32::from(is_exhausted) << 1;
                let words = [
                    progress.limit.as_nanos(),
                    progress.sent_until.as_nanos(),
                    progress.changes,
                ];
                let bytes = words.map(u64::to_le_bytes);
                let record = Record::of(4, NO_CARD, [untaken, flags], progress.sys_lvt);
                record.with(bytes.as_flattened()).encode(output)
            }
        }
    }

    /// As [`Order::decode`].
    pub fn decode(input: &mut &'a [u8]) -> Option<Self> {
        let mut record = Record::decode(input)?;
        let (time, [first, second]) = (VirtualTime::from_nanos(record.time), record.numbers);
        let receipt = |outcome| Self::Receipt {
            ticket: first,
            outcome,
        };
        Some(match record.kind {
            0 => Self::Sent {
                card: CardId(record.card),
                frame: FrameId(first),
                at: time,
                length: second,
                bytes: record.bytes,
            },
            1 => receipt(Outcome::Received(time)),
            2 => receipt(Outcome::Overflowed),
            3 => receipt(Outcome::Down),
            4 => Self::End {
                progress: Progress {
                    sys_lvt: time,
                    limit: take_time(&mut record.bytes)?,
                    sent_until: take_time(&mut record.bytes)?,
                    changes: u64::from_le_bytes(take(&mut record.bytes)?),
                },
                untaken: first,
                has_more: second & 1 != 0,
                is_exhausted: second & 2 != 0,
            },
            _ => return None,
        })
    }
}
