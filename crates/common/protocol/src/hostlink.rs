//! The link between Dom0 in a QEMU rig and vtctl outside it: a call that takes no time.
//!
//! Any interrupt from the host would land on a different instruction in every run. So the host
//! never speaks first: Dom0 calls, and the whole rig stands still until the host has answered.
//!
//! 1. Dom0 puts bytes and their length in the `TO_HOST` half of an ivshmem device's memory.
//! 2. It writes to [`DOORBELL_PORT`]. Our QEMU stops the rig there, and tells the host.
//! 3. The host takes the bytes, and may have QEMU take a checkpoint or go back to one. It fills the
//!    `TO_RIG` half and its length, and tells QEMU to go on.
//!
//! Each direction is a byte stream; a message may span calls. A call of the kind [`STORAGE`] is no
//! part of those streams, but one of [`crate::storage`]. Lengths are little-endian `u32`s.

pub const DOORBELL_PORT: u16 = 0x580;

/// The size of the device's memory.
pub const MEMORY_BYTES: usize = 2 << 20;

/// The most bytes that one call carries each way.
pub const CAPACITY: usize = MEMORY_BYTES / 2 - DATA_OFFSET;

/// Where each half starts. Its length comes first, and its bytes at [`DATA_OFFSET`].
pub const TO_HOST: usize = 0;
pub const TO_RIG: usize = MEMORY_BYTES / 2;
pub const DATA_OFFSET: usize = 64;

/// Where Dom0 says which of the two kinds its call is.
pub const KIND: usize = TO_HOST + 4;
pub const MESSAGES: u32 = 0;
pub const STORAGE: u32 = 1;

/// Where a call of messages has a `u64`: the virtual time that no clock has passed, for a checkpoint.
pub const FURTHEST: usize = TO_HOST + 8;
