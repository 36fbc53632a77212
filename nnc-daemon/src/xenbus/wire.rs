//! Xenstore's messages, as in Xen's `public/io/xs_wire.h`.

pub const DIRECTORY: u32 = 1;
pub const READ: u32 = 2;
pub const WATCH: u32 = 4;
pub const UNWATCH: u32 = 5;
pub const TRANSACTION_START: u32 = 6;
pub const TRANSACTION_END: u32 = 7;
pub const WRITE: u32 = 11;
pub const MKDIR: u32 = 12;
pub const REMOVE: u32 = 13;
pub const WATCH_EVENT: u32 = 15;
pub const ERROR: u32 = 16;
pub const RESET_WATCHES: u32 = 21;

pub const MAX_BODY_BYTES: usize = 4096;
const HEADER_BYTES: usize = 16;

#[derive(Debug, PartialEq)]
pub struct Message {
    pub kind: u32,
    /// The numbers of the request and of its transaction, which a reply repeats.
    pub ids: [u32; 2],
    /// Words that each end in a zero, except for a value.
    pub body: String,
}

impl Message {
    pub fn new(kind: u32, body: String) -> Self {
        let ids = [0; 2];
        Self { kind, ids, body }
    }

    /// Removes the first from `bytes`, if it is whole.
    pub fn take(bytes: &mut Vec<u8>) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let [kind, request, transaction, length] =
            [0, 1, 2, 3].map(|word| u32::from_ne_bytes(header.as_chunks().0[word]));
        let body = String::from_utf8_lossy(rest.get(..length as usize)?).into();
        bytes.drain(..HEADER_BYTES + length as usize);
        let ids = [request, transaction];
        Some(Self { kind, ids, body })
    }

    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let length = self.body.len().try_into().unwrap_or(u32::MAX);
        let header = [self.kind, self.ids[0], self.ids[1], length];
        bytes.extend(header.map(u32::to_ne_bytes).as_flattened());
        bytes.extend(self.body.as_bytes());
    }
}
