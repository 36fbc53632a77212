//! The messages between vtctl, nnc-daemon and the node agent, and how they travel.
//!
//! ```text
//! vtctl lvt, pause, … ──Command──▶ vtctl run ──Command──▶ nnc-daemon ──ToAgent──▶ agent
//!                     ◀──Event───            ◀──Event───             ◀─FromAgent─
//! ```
//!
//! Every hop is a byte stream of [`framing`] messages. Two instances of `vtctl emulate` exchange
//! [`datagram`]s instead.

pub mod agent;
pub mod blocks;
pub mod cards;
pub mod command_line;
pub mod cores;
pub mod daemon;
pub mod datagram;
pub mod framing;
pub mod hostlink;
pub mod modules;
pub mod out;
pub mod shell;
pub mod socket;
pub mod storage;
pub mod window;
