//! The run's event channels: NSX's alerts, and each node's console, xenstore, agent and block devices.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use anyhow::{Context, Result};
use nsx_abi::control::NSX_VIRQ;
use vtsim_channel::{Events, Offer, Port};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::agent::ToAgent;
use vtsim_protocol::storage::Volume;

use super::vm::Vm;
use crate::toolstack::Created;
use crate::xenbus::{Keys, OwnStore};

const NO_DOMAIN: &str = "the node has no domain";

#[derive(Clone, Copy)]
pub enum Source {
    Scheduler,
    Console(NodeId),
    Store(NodeId),
    Agent(NodeId),
    Device(NodeId, Volume),
}

pub struct Channels {
    events: Rc<Events>,
    pub store: Rc<OwnStore>,
    sources: BTreeMap<Port, Source>,
    vms: BTreeMap<NodeId, Vm>,
}

impl Channels {
    pub fn open() -> Result<Self> {
        let events = Rc::new(Events::open()?);
        Ok(Self {
            sources: [(events.bind_virq(NSX_VIRQ)?, Source::Scheduler)].into(),
            store: Rc::new(OwnStore::new(events.clone())),
            events,
            vms: BTreeMap::new(),
        })
    }

    pub fn attach(&mut self, id: NodeId, created: &mut Created) -> Result<()> {
        let mut vm = Vm::new(created, &self.events)?;
        if let Some(port) = vm.console_port() {
            self.sources.insert(port, Source::Console(id));
        }
        if let Some((remote, keys)) = created.store.take() {
            let port = self.store.attach(created.domain, remote, keys)?;
            self.sources.insert(port, Source::Store(id));
            vm.store_port = Some(port);
        }
        self.vms.insert(id, vm);
        Ok(())
    }

    /// Returns what a clone of the domain would need, if the daemon has served its xenstore.
    pub fn detach(&mut self, id: NodeId) -> Result<Option<(Keys, Offer)>> {
        let Some(vm) = self.vms.remove(&id) else {
            return Ok(None);
        };
        vm.ports().try_for_each(|port| self.unbind(port))?;
        Ok(self.store.detach(vm.domain).zip(vm.into_offer()))
    }

    pub fn serve_store(&mut self, id: NodeId) -> Result<()> {
        let domain = self.vm(id)?.domain;
        Ok(self.store.serve(domain)?)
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

    pub fn accept_agent(&mut self, id: NodeId, offer: Offer) -> Result<()> {
        let vm = self.vms.get_mut(&id).context(NO_DOMAIN)?;
        let port = vm.accept_agent(&self.events, offer)?;
        self.sources.insert(port, Source::Agent(id));
        Ok(())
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
