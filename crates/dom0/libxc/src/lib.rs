//! Dom0's handle on Xen, through libxc: NSX's control call, its cards, and a few calls on domains.

mod builder;
mod cards;
mod handle;
mod store;

use std::io;

use nsx_abi::Span;
use nsx_abi::control::{Call, Fault};

pub use builder::{Built, DomainConfig};
pub use cards::exchange_with_cards;
use handle::Handle;
pub use store::Store;

/// Xen's number for a domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DomainId(pub u32);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach Xen; this must run as root in Dom0: {0}")]
    Open(io::Error),
    #[error("Xen did not take the call; it must be vtsim's build, booted with sched=nsx: {0}")]
    Hypercall(io::Error),
    #[error(
        "the hypervisor speaks NSX ABI {xen}, and this program speaks {ours}; boot the Xen that came with it"
    )]
    Version { xen: u32, ours: u32 },
    #[error("NSX refused operation {op} on domain {domain} with {value}: {fault:?}")]
    Refused {
        op: u32,
        domain: u32,
        value: u64,
        fault: Option<Fault>,
    },
    #[error("cannot build a domain from that kernel and memory: {0}")]
    Build(io::Error),
    #[error("cannot set Credit's time slice: {0}")]
    Slice(io::Error),
    #[error("cannot {0} domain {1}: {2}")]
    Domain(&'static str, u32, io::Error),
}

pub struct Usage {
    pub cpu: Span,
    pub is_shut_down: bool,
    /// Whether its kernel has gone down in order to be started again.
    pub wants_reboot: bool,
}

pub struct Xen(Handle);

impl Xen {
    pub fn open() -> Result<Self, Error> {
        Handle::open().map(Self).map_err(Error::Open)
    }

    pub fn call(&self, mut call: Call) -> Result<Call, Error> {
        let ours = call.version;
        self.0.scheduler_op(&mut call).map_err(Error::Hypercall)?;
        match call.fault {
            _ if call.version != ours => Err(Error::Version {
                xen: call.version,
                ours,
            }),
            0 => Ok(call),
            fault => Err(Error::Refused {
                op: call.op,
                domain: call.domain,
                value: call.value,
                fault: Fault::from_number(fault),
            }),
        }
    }

    /// In milliseconds. Returns the slice that it replaces, or None under another scheduler.
    pub fn replace_credit_slice(&self, millis: u32) -> Result<Option<u32>, Error> {
        self.0.replace_credit_slice(millis).map_err(Error::Slice)
    }

    /// For a clone, which gets its memory from its template.
    pub fn create_empty(&self, config: &DomainConfig) -> Result<DomainId, Error> {
        self.0.create(config).map(DomainId).map_err(Error::Build)
    }

    pub fn build(&self, config: &DomainConfig) -> Result<Built, Error> {
        self.0.build(config).map_err(Error::Build)
    }

    pub fn destroy(&self, domain: DomainId) -> Result<(), Error> {
        self.0
            .destroy(domain.0)
            .map_err(|error| Error::Domain("destroy", domain.0, error))
    }

    pub fn pause(&self, domain: DomainId) -> Result<(), Error> {
        self.0
            .pause(domain.0)
            .map_err(|error| Error::Domain("pause", domain.0, error))
    }

    pub fn unpause(&self, domain: DomainId) -> Result<(), Error> {
        self.0
            .unpause(domain.0)
            .map_err(|error| Error::Domain("start", domain.0, error))
    }

    pub fn usage(&self, domain: DomainId) -> Result<Usage, Error> {
        self.0
            .usage(domain.0)
            .map_err(|error| Error::Domain("look at", domain.0, error))
    }
}
