//! The disk model. It is pure: times, seeds and the place of the bytes come in as arguments.
//!
//! | module | has | used by |
//! |---|---|---|
//! | [`blkif`] | The requests and responses of Xen's PV block devices. | the daemon |
//! | `queue` | When each request completes. | the daemon |
//! | `contents` | A disk's bytes, and what a power cut does to those that were not flushed. | vtctl |

pub mod blkif;
mod contents;
mod queue;

pub use contents::{BLOCK_BYTES, Contents, Medium};
pub use queue::Queue;
