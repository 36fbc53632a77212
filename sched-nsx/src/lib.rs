//! NSX: the scheduler that gives each node a clock of its own.
//!
//! Every vCPU of a node has a local virtual time (LVT), which moves while the vCPU runs and jumps
//! while it sleeps. Dom0 always goes first. After it, the least LVT runs, up to a bound: the least
//! of any other node's time plus its own lookahead, its next due frame, its next timer, the limit that Dom0
//! has set, and one tick.
//!
//! A node that notifies Dom0 is held until Dom0 is wholly idle, and SYS-LVT moves only then. So
//! Dom0 reads each frame's exact send time, and no clock passes a frame that is still in Dom0.
//!
//! The code is pure: time comes in as an argument and a decision goes out. It has no heap. One lock
//! in Xen guards the [`Scheduler`]; each CPU owns its [`Meter`], and uses it with interrupts off.
//!
//! # Map
//!
//! | module | has |
//! |---|---|
//! | `ffi` | The entry points that Xen's C shim calls. All the `unsafe` is here. |
//! | `scheduler` | The whole state. Domains and vCPUs come, go, wake and sleep. |
//! | `turns` | Ends one turn on a CPU and picks the next. Start reading here. |
//! | `meter` | The clock of a running vCPU. |
//! | `oscillator` | What a node whose clock drifts makes of its LVT. |
//! | `siblings` | Which of a node's vCPUs goes next. |
//! | `direct` | Frames that Xen takes and delivers itself, whose senders are not held. |
//! | `timeline` | SYS-LVT, each node's horizon, and when to alert Dom0. |
//! | `control` | Dom0's control call. |
//! | `host` | A real Xen host: a Dom0 that is never idle, and domains that are adopted and released. |
//! | `policy`, `psx` | The papers' looser policies, and the one for parallel simulators. |
//! | `domain`, `vcpu` | The state of one of each. Each flag says who sets, clears and checks it. |
//! | `slots`, `least` | Fixed tables and queues, and a tree that finds the least key. |
//! | `invariants` | What must hold of all of that, as debug assertions. |
//!
//! # Bad input
//!
//! A control call that makes no sense is refused with a fault. Any other call that names a slot
//! which is free or out of range is a bug in the caller: it fails a debug assertion, and otherwise
//! does nothing. Xen's build has no debug assertions, and nothing in it panics.
#![no_std]

mod control;
mod direct;
mod domain;
#[cfg(feature = "xen")]
mod ffi;
mod host;
mod invariants;
mod least;
mod meter;
mod oscillator;
mod policy;
mod psx;
mod scheduler;
mod siblings;
mod slots;
mod timeline;
mod turns;
mod vcpu;

pub use meter::{Count, Meter};
pub use oscillator::Oscillator;
pub use scheduler::Scheduler;
pub use slots::{CpuId, CpuSet, DomainSlot, VcpuSlot};
pub use turns::{Decision, Previous};
pub use vcpu::Timer;
