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
//! Each module uses only those below it. The [`Scheduler`] is made of parts, each of which owns some of
//! the state and is handed the other parts that it needs.
//!
//! | module | has |
//! |---|---|
//! | `ffi` | The entry points that Xen's C shim calls. All the `unsafe` is here. |
//! | `turns` | Ends one turn on a CPU and picks the next. Start reading here. |
//! | `control` | Dom0's control call. |
//! | `direct` | Frames that Xen takes and delivers itself, whose senders are not held. |
//! | `scheduler` | The parts together. Domains and vCPUs come, go, wake and sleep. |
//! | `policy` | The papers' looser policies. |
//! | `invariants` | What must hold of the parts, as debug assertions. |
//! | `booting` | The domains on a clock of their own, and how they join the timeline and leave it. |
//! | `timeline` | SYS-LVT, each node's horizon, the held nodes, and when to alert Dom0. |
//! | `cpus` | The CPUs, and the turn on each. |
//! | `siblings` | Which of a node's vCPUs goes next. |
//! | `domains` | The tables of domains and vCPUs. |
//! | `domain`, `vcpu` | The state of one of each. Each flag says who sets, clears and checks it. |
//! | `psx` | The policy for parallel simulators. |
//! | `notices` | A real Xen host's Dom0, which is never idle. |
//! | `meter` | The clock of a running vCPU. |
//! | `oscillator` | What a node whose clock drifts makes of its LVT. |
//! | `least`, `slots`, `monotonic` | A tree that finds the least key, fixed tables and queues, and the check that no clock goes back. |
//!
//! # Bad input
//!
//! A control call that makes no sense is refused with a fault. Any other call that names a slot
//! which is free or out of range is a bug in the caller: it fails a debug assertion, and otherwise
//! does nothing. Xen's build has no debug assertions, and nothing in it panics.
#![no_std]

mod booting;
mod control;
mod cpus;
mod direct;
mod domain;
mod domains;
#[cfg(feature = "xen")]
mod ffi;
mod invariants;
mod least;
mod meter;
mod monotonic;
mod notices;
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
