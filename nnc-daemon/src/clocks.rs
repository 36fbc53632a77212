//! What keeps the nodes' time: NSX, or for a run in ordinary time Dom0's own clock.

mod control;
mod ordinary;

use anyhow::Result;
use nsx_abi::Span;
use nsx_abi::control::{Call, Op, Policy};
use vtsim_libxc::{DomainId, Xen};

pub use control::Clocks;
use ordinary::Ordinary;

pub enum Timekeeping {
    Virtual(Xen),
    Ordinary(Ordinary),
}

impl Timekeeping {
    pub fn open(is_virtual: bool) -> Result<Self> {
        let xen = Xen::open()?;
        if is_virtual {
            Ok(Self::Virtual(xen))
        } else {
            Ordinary::new(xen).map(Self::Ordinary)
        }
    }

    pub fn xen(&self) -> &Xen {
        match self {
            Self::Virtual(xen) => xen,
            Self::Ordinary(ordinary) => &ordinary.xen,
        }
    }

    /// In ordinary time, waits until NSX would alert Dom0. In virtual time it never returns: there
    /// the alert comes by an event channel.
    pub async fn alarm(&self) -> Result<()> {
        match self {
            Self::Virtual(_) => std::future::pending().await,
            Self::Ordinary(ordinary) => ordinary.alarm().await,
        }
    }
}

impl Clocks for Timekeeping {
    fn is_virtual(&self) -> bool {
        matches!(self, Self::Virtual(_))
    }

    fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call> {
        match self {
            Self::Virtual(xen) => xen.domain(op, domain, value),
            Self::Ordinary(ordinary) => ordinary.domain(op, domain, value),
        }
    }
}

/// Takes Xen itself, because under PSX the clocks are ordinary but the turns are NSX's.
pub fn set_turns(xen: &Xen, policy: Policy, tick: Option<Span>) -> Result<()> {
    if let Some(tick) = tick {
        xen.timeline(Op::SetTick, tick.as_nanos())?;
    }
    xen.timeline(Op::SetPolicy, policy as u64)?;
    Ok(())
}
