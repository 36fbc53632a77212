//! The messages between vtctl, nnc-daemon and the node agent, and how they travel.
//!
//! ```text
//! vtctl lvt, pause, … ──Command──▶ vtctl run ──Command──▶ nnc-daemon ──ToAgent──▶ agent
//!                     ◀──Event───            ◀──Event───             ◀─FromAgent─
//! ```
//!
//! Every hop is a byte stream of [`framing`] messages.

pub mod agent;
pub mod blocks;
pub mod command_line;
pub mod daemon;
pub mod framing;
pub mod hostlink;
pub mod ledger;
pub mod socket;
pub mod window;
