//! NSX's control call, as the rest of the daemon makes it.

use anyhow::Result;
use nsx_abi::VirtualTime;
use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op, Progress, TimelineReading};
use vtsim_libxc::{DomainId, Xen};

pub trait Clocks {
    /// An operation on one domain. The answer has its reading and the timeline's.
    fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call>;

    fn is_virtual(&self) -> bool {
        true
    }

    /// An operation on the whole timeline.
    fn timeline(&self, op: Op, value: u64) -> Result<TimelineReading> {
        Ok(self.domain(op, DomainId(NSX_NO_DOMAIN), value)?.timeline)
    }

    /// For a data path that logs nothing, and so knows of no frame beyond SYS-LVT.
    fn progress(&self) -> Result<Progress> {
        let timeline = self.timeline(Op::Read, 0)?;
        Ok(Progress {
            sys_lvt: timeline.sys_lvt,
            limit: timeline.limit,
            sent_until: timeline.sys_lvt,
            changes: timeline.changes,
        })
    }

    fn sys_lvt(&self) -> Result<VirtualTime> {
        Ok(self.timeline(Op::Read, 0)?.sys_lvt)
    }

    /// What [`Clocks::pause`] would return, but it changes nothing.
    fn furthest(&self) -> Result<VirtualTime> {
        let call = self.domain(Op::Read, DomainId(NSX_NO_DOMAIN), 0)?;
        Ok(call.reading.lvt)
    }

    fn take_changed(&self) -> Result<Option<DomainId>> {
        let call = self.domain(Op::TakeChanged, DomainId(NSX_NO_DOMAIN), 0)?;
        Ok(call.value.try_into().ok().map(DomainId))
    }

    fn set_limit(&self, limit: VirtualTime) -> Result<TimelineReading> {
        self.timeline(Op::SetLimit, limit.as_nanos())
    }

    /// Lowers the limit to the clock that is furthest on, and returns that time. No clock can go
    /// back, so it is the first at which all can stand together.
    fn pause(&self) -> Result<VirtualTime> {
        Ok(self.timeline(Op::Pause, 0)?.limit)
    }
}

impl Clocks for Xen {
    fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call> {
        Ok(self.call(Call::new(op, domain.0, value))?)
    }
}
