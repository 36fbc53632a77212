//! The disk model. It is pure: times, seeds and the place of the bytes come in as arguments.
//!
//! | module | has | used by |
//! |---|---|---|
//! | [`blkif`] | The requests and responses of Xen's PV block devices. | the daemon |
//! | `queue` | When each request completes. | the daemon |
//! | `disks` | The disks' bytes, and what a power cut does to those that were not flushed. | vtctl |
//! | `volumes` | Their blocks on one medium, copied on write for checkpoints. | `disks` |

pub mod blkif;
mod disks;
mod queue;
mod volumes;

pub use disks::{Blank, DiskId, Disks};
pub use queue::Queue;
pub use volumes::{BLOCK_BYTES, Medium};
