//! What keeps the nodes' time: NSX, or for a run in ordinary time a stand-in with the same calls.

mod ordinary;

use anyhow::Result;
use nsx_abi::Span;
use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op, Policy, TimelineReading};
use vtsim_libxc::{DomainId, Xen};

pub use ordinary::Ordinary;

pub struct Clocks {
    pub xen: Xen,
    pub ordinary: Option<Ordinary>,
}

impl Clocks {
    pub fn in_virtual_time() -> Result<Self> {
        Ok(Self {
            xen: Xen::open()?,
            ordinary: None,
        })
    }

    pub fn in_ordinary_time() -> Result<Self> {
        Ok(Self {
            xen: Xen::open()?,
            ordinary: Some(Ordinary::new()?),
        })
    }

    /// Goes straight to Xen: under PSX the clocks are ordinary, but the turns are NSX's.
    pub fn set_turns(&self, policy: Policy, tick: Option<Span>) -> Result<()> {
        let tick = tick.map(|tick| (Op::SetTick, tick.as_nanos()));
        for (op, value) in tick.into_iter().chain([(Op::SetPolicy, policy as u64)]) {
            self.xen.call(Call::new(op, NSX_NO_DOMAIN, value))?;
        }
        Ok(())
    }

    pub fn timeline(&self, op: Op, value: u64) -> Result<TimelineReading> {
        Ok(self.domain(op, DomainId(NSX_NO_DOMAIN), value)?.timeline)
    }

    pub fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call> {
        match &self.ordinary {
            Some(ordinary) => ordinary.answer(&self.xen, op, domain, value),
            None => Ok(self.xen.call(Call::new(op, domain.0, value))?),
        }
    }
}
