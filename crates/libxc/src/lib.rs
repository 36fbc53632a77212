//! Dom0's handle on NSX: reads and steers the clocks through libxc.

mod handle;

use std::io;

use nsx_abi::control::{Call, Fault, NSX_ABI_VERSION, NSX_NO_DOMAIN, Op, TimelineReading};

use handle::Handle;

/// Xen's number for a domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DomainId(pub u32);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach Xen; this must run as root in Dom0: {0}")]
    Open(io::Error),
    #[error("Xen did not take the call; it must be vtsim's build, booted with sched=nsx: {0}")]
    Hypercall(io::Error),
    #[error("the hypervisor speaks NSX ABI {0}, and this program speaks {NSX_ABI_VERSION}")]
    Version(u32),
    #[error("NSX refused operation {op} on domain {domain} with {value}: {fault:?}")]
    Refused {
        op: u32,
        domain: u32,
        value: u64,
        fault: Option<Fault>,
    },
    #[error("cannot start domain {0}: {1}")]
    Unpause(u32, io::Error),
}

pub struct Nsx(Handle);

impl Nsx {
    pub fn open() -> Result<Self, Error> {
        Handle::open().map(Self).map_err(Error::Open)
    }

    pub fn timeline(&self, op: Op, value: u64) -> Result<TimelineReading, Error> {
        Ok(self.call(Call::new(op, NSX_NO_DOMAIN, value))?.timeline)
    }

    pub fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call, Error> {
        self.call(Call::new(op, domain.0, value))
    }

    pub fn call(&self, mut call: Call) -> Result<Call, Error> {
        self.0.scheduler_op(&mut call).map_err(Error::Hypercall)?;
        match call.fault {
            _ if call.version != NSX_ABI_VERSION => Err(Error::Version(call.version)),
            0 => Ok(call),
            fault => Err(Error::Refused {
                op: call.op,
                domain: call.domain,
                value: call.value,
                fault: Fault::from_number(fault),
            }),
        }
    }

    pub fn unpause(&self, domain: DomainId) -> Result<(), Error> {
        self.0
            .unpause(domain.0)
            .map_err(|error| Error::Unpause(domain.0, error))
    }
}
