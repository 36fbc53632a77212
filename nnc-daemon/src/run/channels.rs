//! The run's event channels: NSX's alerts, and each node's console, agent and block devices.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use nsx_abi::control::NSX_VIRQ;
use vtsim_channel::{Events, Port};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::storage::Volume;

use super::vm::Vm;
use crate::toolstack::Created;

const NO_DOMAIN: &str = "the node has no domain";

#[derive(Clone, Copy)]
pub enum Source {
    Scheduler,
    Console(NodeId),
    Agent(NodeId),
    Device(NodeId, Volume),
}

pub struct Channels {
    events: Events,
    sources: BTreeMap<Port, Source>,
    vms: BTreeMap<NodeId, Vm>,
}

impl Channels {
    pub fn open() -> Result<Self> {
        let events = Events::open()?;
        Ok(Self {
            sources: [(events.bind_virq(NSX_VIRQ)?, Source::Scheduler)].into(),
            events,
            vms: BTreeMap::new(),
        })
    }

    pub fn attach(&mut self, id: NodeId, created: &Created) -> Result<()> {
        let vm = Vm::new(created, &self.events)?;
        if let Some(port) = vm.console_port() {
            self.sources.insert(port, Source::Console(id));
        }
        self.vms.insert(id, vm);
        Ok(())
    }

    pub fn detach(&mut self, id: NodeId) -> Result<()> {
        if let Some(vm) = self.vms.remove(&id) {
            vm.ports().try_for_each(|port| self.unbind(port))?;
        }
        Ok(())
    }

    /// Returns Dom0's end of the domain's port.
    pub fn bind(&mut self, domain: DomainId, remote: Port, source: Source) -> Result<Port> {
        let port = self.events.connect(domain.0, remote)?;
        self.sources.insert(port, source);
        Ok(port)
    }

    pub fn unbind(&mut self, port: Port) -> Result<()> {
        self.sources.remove(&port);
        Ok(self.events.unbind(port)?)
    }

    pub fn notify(&self, port: Port) -> Result<()> {
        Ok(self.events.notify(port)?)
    }

    /// Some of the ports that have fired.
    pub fn take_pending(&self) -> Result<Vec<Port>> {
        Ok(self.events.take_pending()?)
    }

    pub fn source(&self, port: Port) -> Option<Source> {
        self.sources.get(&port).copied()
    }

    pub fn vm(&mut self, id: NodeId) -> Result<&mut Vm> {
        self.vms.get_mut(&id).context(NO_DOMAIN)
    }

    /// The nodes whose console comes through xenconsoled, and so raises no event here.
    pub fn polled_consoles(&self) -> Vec<NodeId> {
        let polled = self
            .vms
            .iter()
            .filter(|(_, vm)| vm.console_port().is_none());
        polled.map(|(&id, _)| id).collect()
    }

    /// Opens the agent's channel if the console has just offered it, and returns whether it did.
    pub fn accept_agent(&mut self, id: NodeId) -> Result<bool> {
        let vm = self.vms.get_mut(&id).context(NO_DOMAIN)?;
        let Some(port) = vm.accept_agent(&self.events)? else {
            return Ok(false);
        };
        self.sources.insert(port, Source::Agent(id));
        Ok(true)
    }

    pub fn tell(&mut self, id: NodeId, message: &ToAgent) -> Result<()> {
        let vm = self.vms.get_mut(&id).context(NO_DOMAIN)?;
        vm.tell(&self.events, message)
    }

    /// Takes in what the agent has sent, for [`Vm::next_message`].
    pub fn read_agent(&mut self, id: NodeId) -> Result<()> {
        let vm = self.vms.get_mut(&id).context(NO_DOMAIN)?;
        vm.listen(&self.events)
    }
}

impl AsFd for Channels {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}
