//! One node as Dom0 sees it: its domain, its console, and the channel to its agent.

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use nsx_abi::control::{DomainReading, DomainState, Op};
use vtsim_channel::{Console, Events, Offer, Port, Stream};
use vtsim_libxc::{DomainId, Nsx};
use vtsim_protocol::agent::{FromAgent, ToAgent};
use vtsim_protocol::daemon::{Exit, NodeStatus};
use vtsim_protocol::framing::{Decoder, encode};

use crate::bridge::Vif;
use crate::toolstack::Created;

/// How much of the console's end is kept: enough for the agent's offer, or for a panic's cause.
const CONSOLE_TAIL_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Life {
    Booting,
    Joined,
    /// Its agent has ended every process, at the end of the run.
    Stopped,
    Halted(VirtualTime),
}

pub struct Node {
    pub domain: DomainId,
    pub vif: Vif,
    pub life: Life,
    pub exit: Option<Exit>,
    console: Console,
    console_tail: Vec<u8>,
    agent: Option<Stream>,
    decoder: Decoder,
}

impl Node {
    pub fn new(created: &Created, vif: Vif, events: &Events) -> Result<Self> {
        let console = Console::attach(events, created.domain.0, created.console_port);
        Ok(Self {
            domain: created.domain,
            vif,
            life: Life::Booting,
            exit: None,
            console: console.context("cannot attach to the console")?,
            console_tail: Vec::new(),
            agent: None,
            decoder: Decoder::default(),
        })
    }

    pub fn console_port(&self) -> Port {
        self.console.port()
    }

    pub fn read_console(&mut self) -> Vec<u8> {
        let text = self.console.drain();
        let tail = &mut self.console_tail;
        tail.drain(..tail.len().saturating_sub(CONSOLE_TAIL_BYTES));
        tail.extend_from_slice(&text);
        text
    }

    pub fn console_tail(&self) -> String {
        String::from_utf8_lossy(&self.console_tail).replace('\r', "")
    }

    /// Opens the agent's channel if it has just been offered, and returns its port.
    pub fn accept_agent(&mut self, events: &Events) -> Result<Option<Port>> {
        if self.agent.is_some() {
            return Ok(None);
        }
        let Some(offer) = Offer::find_in(&self.console_tail) else {
            return Ok(None);
        };
        let stream =
            Stream::accept(events, self.domain.0, &offer).context("cannot reach the agent")?;
        Ok(Some(self.agent.insert(stream).port()))
    }

    pub fn tell(&mut self, events: &Events, message: &ToAgent) -> Result<()> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes)?;
        Ok(self
            .agent
            .as_mut()
            .context("the agent is not there")?
            .send(events, &bytes)?)
    }

    pub fn listen(&mut self, events: &Events) -> Result<Vec<FromAgent>> {
        if let Some(agent) = &mut self.agent {
            self.decoder.push(&agent.exchange(events)?);
        }
        let messages = std::iter::from_fn(|| self.decoder.pop().transpose());
        Ok(messages.collect::<Result<_, _>>()?)
    }

    pub fn read(&self, nsx: &Nsx) -> Result<DomainReading> {
        Ok(nsx.domain(Op::Read, self.domain, 0)?.reading)
    }

    /// Catches up with what Xen knows. Returns the new stage of its life, if there is one.
    pub fn refresh(&mut self, nsx: &Nsx) -> Result<Option<Life>> {
        let reading = self.read(nsx)?;
        self.life = match (self.life, DomainState::from_number(reading.state)) {
            (Life::Booting, Some(DomainState::Joined)) => Life::Joined,
            (Life::Booting | Life::Joined, Some(DomainState::Halted)) => Life::Halted(reading.lvt),
            _ => return Ok(None),
        };
        Ok(Some(self.life))
    }

    pub fn status(&self, nsx: &Nsx, name: &str) -> Result<NodeStatus> {
        let reading = self.read(nsx)?;
        Ok(NodeStatus {
            name: name.into(),
            lvt: reading.lvt,
            vcpus: vec![reading.vcpu_lvt],
            cpu: reading.cpu,
            exit: self.exit,
            halted: match self.life {
                Life::Halted(at) => Some(at),
                _ => None,
            },
        })
    }
}
