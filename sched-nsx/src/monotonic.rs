//! The check that no clock goes back.

use core::fmt::Debug;

/// Sets a clock to a time that must not be earlier.
#[track_caller]
pub(crate) fn advance<T: Copy + Debug + Ord>(clock: &mut T, time: T) {
    debug_assert!(
        time >= *clock,
        "a clock went back from {clock:?} to {time:?}"
    );
    *clock = time;
}
