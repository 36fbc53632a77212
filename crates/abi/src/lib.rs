//! What the scheduler inside Xen and the programs in Dom0 must agree on.
//!
//! The C header that Xen's side includes is generated from this crate.
#![no_std]

pub mod control;
mod dilation;
mod time;

pub use dilation::Dilation;
pub use time::{GuestTime, HostTime, Span, VirtualTime};
