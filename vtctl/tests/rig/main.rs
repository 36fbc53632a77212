//! End-to-end tests: vtctl, the patched Xen and real guests. Timing is judged inside the guests.

mod clocks;
mod endings;
mod harness;
mod live;
mod network;
