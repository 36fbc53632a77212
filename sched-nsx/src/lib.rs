//! NSX: the scheduler that gives each node a clock of its own.
//!
//! Every vCPU of a node has a local virtual time (LVT), which moves while the vCPU runs and jumps
//! while it sleeps. Dom0 always goes first. After it, the least LVT runs, up to a bound: the least
//! of SYS-LVT plus the node's lookahead, its next due frame, its next timer, the limit that Dom0
//! has set, and one tick.
//!
//! A node that notifies Dom0 is held until Dom0 is wholly idle, and SYS-LVT moves only then. So
//! Dom0 reads each frame's exact send time, and no clock passes a frame that is still in Dom0.
//!
//! The code is pure: time comes in as an argument and a decision goes out. It has no heap, and no
//! input makes it panic. One lock in Xen guards the [`Scheduler`]; each CPU owns its [`Meter`].
#![no_std]

mod control;
mod domain;
#[cfg(feature = "xen")]
mod ffi;
mod host;
mod least;
mod meter;
mod policy;
mod psx;
mod scheduler;
mod slots;
mod timeline;
mod turns;
mod vcpu;

pub use meter::Meter;
pub use scheduler::Scheduler;
pub use slots::{CpuId, CpuSet, DomainSlot, VcpuSlot};
pub use turns::{Decision, Previous};
pub use vcpu::Timer;
