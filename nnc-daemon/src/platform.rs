//! What differs between a rig in QEMU and one on a real host.

mod priorities;

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_libxc::{DomainId, Xen};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;

use crate::clocks::Clocks;
use crate::toolstack::{Created, builder, xl};
use priorities::Priorities;

pub enum Platform {
    /// Dom0 works only for the nodes, so NSX moves SYS-LVT whenever it is idle.
    Qemu,
    /// Dom0 has other work and may never be idle, so the daemon must settle: tell NSX when it has
    /// handled all that the nodes asked of it.
    Host(Priorities),
}

impl Platform {
    /// Raises the priorities of the daemon and of the kernel's network threads until it is dropped.
    pub fn host() -> Result<Self> {
        Priorities::raise().map(Self::Host)
    }

    pub fn is_host(&self) -> bool {
        matches!(self, Self::Host(_))
    }

    /// Keeps SYS-LVT still until the daemon next settles. In QEMU, its being at work does that.
    pub fn stop_sys_lvt(&self, clocks: &dyn Clocks) -> Result<()> {
        if self.is_host() {
            clocks.timeline(Op::Busy, 0)?;
        }
        Ok(())
    }

    /// Call it once the guest's driver has connected: only then does netback have its threads.
    pub fn prioritise_netback(&self, domain: DomainId) -> Result<()> {
        match self {
            Self::Qemu => Ok(()),
            Self::Host(priorities) => priorities.raise_netback(domain),
        }
    }

    /// Makes the node's domain, paused before its first instruction. An `old` one is destroyed first.
    pub async fn create_domain(
        &self,
        xen: &Xen,
        boot: &Boot,
        id: NodeId,
        old: Option<DomainId>,
    ) -> Result<Created> {
        match self {
            Self::Qemu => builder::create(xen, boot, id, old).await,
            Self::Host(_) => xl::create(boot, id, old).await,
        }
    }
}
