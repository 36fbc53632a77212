//! How long vtctl waits for a rig or another program.

use std::time::Duration;

/// The longest that one read blocks, so that an interrupt is noticed soon.
pub const POLL_MILLIS: u16 = 100;
pub const POLL_PERIOD: Duration = Duration::from_millis(POLL_MILLIS as u64);

/// A rig or a program has hung once it has gone this long without progress.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(180);
