//! The ring of a PV block device, as in Xen's `public/io/blkif.h` for x86-64.
//!
//! The guest writes the requests, so any bytes must give a [`Request`] that is safe to carry out.

pub const SECTOR_BYTES: u64 = 512;
const SECTORS_PER_PAGE: u8 = 8;

/// Where the ring's page has its four counters.
pub const REQUESTS_PRODUCED: usize = 0;
pub const REQUEST_EVENT: usize = 4;
pub const RESPONSES_PRODUCED: usize = 8;
pub const RESPONSE_EVENT: usize = 12;
pub const SLOTS: u32 = 32;
pub const SLOT_BYTES: usize = 112;
const FIRST_SLOT: usize = 64;

/// A request has up to this many segments in its slot, and else has them in a page of their own.
const MAX_DIRECT_SEGMENTS: usize = 11;
pub const MAX_SEGMENTS: u16 = 32;
const SEGMENT_BYTES: u16 = 8;
pub const MAX_REQUEST_BYTES: usize = 4096 * MAX_SEGMENTS as usize;

const READ: u8 = 0;
const WRITE: u8 = 1;
const FLUSH: u8 = 3;
const INDIRECT: u8 = 6;

/// Part of a page that the guest has granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub grant: u32,
    pub offset: u16,
    pub length: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    /// Its segments, if it has any, are written first.
    Flush,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    Failed = -1,
    Unsupported = -2,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    id: u64,
    code: u8,
    /// Or why it is refused.
    pub work: Result<Work, Status>,
}

/// It lies within the device.
#[derive(Debug, PartialEq, Eq)]
pub struct Work {
    pub operation: Operation,
    pub offset: u64,
    pub segments: Vec<Segment>,
}

/// Where the ring's page has the request or the response with this number.
pub fn slot_offset(number: u32) -> usize {
    FIRST_SLOT + (number % SLOTS) as usize * SLOT_BYTES
}

fn field<const N: usize>(slot: &[u8; SLOT_BYTES], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| slot[offset + index])
}

impl Request {
    /// `fetch` gets the bytes of a segment from the guest.
    pub fn decode(
        slot: &[u8; SLOT_BYTES],
        device_bytes: u64,
        fetch: impl FnOnce(Segment) -> Option<Vec<u8>>,
    ) -> Self {
        let (code, list) = match slot[0] {
            INDIRECT => (slot[1], indirect_list(slot).and_then(fetch)),
            code => {
                let count = Some(usize::from(slot[1])).filter(|&n| n <= MAX_DIRECT_SEGMENTS);
                let length = count.map(|count| count * usize::from(SEGMENT_BYTES));
                (code, length.map(|length| slot[24..][..length].to_vec()))
            }
        };
        let operation = match code {
            READ => Ok(Operation::Read),
            WRITE => Ok(Operation::Write),
            FLUSH => Ok(Operation::Flush),
            _ => Err(Status::Unsupported),
        };
        let sector = u64::from_le_bytes(field(slot, 16));
        let work = |operation| Work::new(operation, sector, &list?, device_bytes);
        Self {
            id: u64::from_le_bytes(field(slot, 8)),
            code,
            work: operation.and_then(|operation| work(operation).ok_or(Status::Failed)),
        }
    }

    pub fn response(&self, status: Status) -> Vec<u8> {
        let status = (status as i16).to_le_bytes();
        [&self.id.to_le_bytes()[..], &[self.code, 0], &status].concat()
    }
}

fn indirect_list(slot: &[u8; SLOT_BYTES]) -> Option<Segment> {
    let count = u16::from_le_bytes(field(slot, 2));
    (1..=MAX_SEGMENTS).contains(&count).then(|| Segment {
        grant: u32::from_le_bytes(field(slot, 28)),
        offset: 0,
        length: count * SEGMENT_BYTES,
    })
}

fn segment(&[a, b, c, d, first, last, ..]: &[u8; SEGMENT_BYTES as usize]) -> Option<Segment> {
    let bytes = |sectors: u8| u16::from(sectors) << SECTOR_BYTES.ilog2();
    (first <= last && last < SECTORS_PER_PAGE).then(|| Segment {
        grant: u32::from_le_bytes([a, b, c, d]),
        offset: bytes(first),
        length: bytes(last - first + 1),
    })
}

impl Work {
    fn new(operation: Operation, sector: u64, list: &[u8], device_bytes: u64) -> Option<Self> {
        let work = Self {
            operation,
            // A flush alone has any number there.
            offset: match list {
                [] => 0,
                _ => sector.checked_mul(SECTOR_BYTES)?,
            },
            segments: list
                .as_chunks()
                .0
                .iter()
                .map(segment)
                .collect::<Option<_>>()?,
        };
        (work.offset.checked_add(work.length().into())? <= device_bytes).then_some(work)
    }

    pub fn length(&self) -> u32 {
        let lengths = self
            .segments
            .iter()
            .map(|segment| u32::from(segment.length));
        lengths.sum()
    }
}
