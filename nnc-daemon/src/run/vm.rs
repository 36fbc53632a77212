//! One domain as Dom0 sees it: its console, and the channel to its agent.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::fcntl::OFlag;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use vtsim_channel::{Console, Events, Offer, Port, Stream};
use vtsim_libxc::DomainId;
use vtsim_protocol::agent::{FromAgent, MAX_REPORT_BYTES, ToAgent};
use vtsim_protocol::framing::{Decoder, encode};

use crate::toolstack::Created;

/// How much of the console's end is kept: enough for the agent's offer, or for a panic's cause.
const CONSOLE_TAIL_BYTES: usize = 4096;

enum ConsoleSource {
    Ring(Console),
    /// xenconsoled has the ring, and this must be polled.
    Terminal(File),
}

fn open_terminal(path: &Path) -> Result<File> {
    let terminal = File::options()
        .read(true)
        .custom_flags((OFlag::O_NONBLOCK | OFlag::O_NOCTTY).bits())
        .open(path)?;
    let mut modes = tcgetattr(&terminal)?;
    cfmakeraw(&mut modes);
    tcsetattr(&terminal, SetArg::TCSANOW, &modes)?;
    Ok(terminal)
}

pub struct Vm {
    pub domain: DomainId,
    console: ConsoleSource,
    console_tail: Vec<u8>,
    agent: Option<Stream>,
    offer: Option<Offer>,
    /// Dom0's, if the daemon serves its xenstore.
    pub store_port: Option<Port>,
    decoder: Decoder,
}

impl Vm {
    pub fn new(created: &Created, events: &Events) -> Result<Self> {
        let console = match &created.terminal {
            Some(terminal) => open_terminal(terminal).map(ConsoleSource::Terminal),
            None => Console::attach(events, created.domain.0, created.console_port)
                .map(ConsoleSource::Ring)
                .map_err(Into::into),
        };
        Ok(Self {
            domain: created.domain,
            console: console.context("cannot attach to the console")?,
            console_tail: Vec::new(),
            agent: None,
            offer: None,
            store_port: None,
            decoder: Decoder::with_limit(MAX_REPORT_BYTES),
        })
    }

    pub fn ports(&self) -> impl Iterator<Item = Port> {
        self.agent
            .iter()
            .map(Stream::port)
            .chain(self.console_port())
            .chain(self.store_port)
    }

    pub fn console_port(&self) -> Option<Port> {
        match &self.console {
            ConsoleSource::Ring(ring) => Some(ring.port()),
            ConsoleSource::Terminal(_) => None,
        }
    }

    pub fn read_console(&mut self) -> Vec<u8> {
        let mut text = Vec::new();
        match &mut self.console {
            ConsoleSource::Ring(ring) => text = ring.drain(),
            // It ends with an error when there is no more.
            ConsoleSource::Terminal(terminal) => drop(terminal.read_to_end(&mut text)),
        }
        let tail = &mut self.console_tail;
        tail.drain(..tail.len().saturating_sub(CONSOLE_TAIL_BYTES));
        tail.extend_from_slice(&text);
        text
    }

    pub fn console_tail(&self) -> String {
        String::from_utf8_lossy(&self.console_tail).replace('\r', "")
    }

    /// The agent's offer, if it has just made it on the console.
    pub fn new_offer(&self) -> Option<Offer> {
        let is_awaited = self.agent.is_none();
        is_awaited.then(|| Offer::find_in(&self.console_tail))?
    }

    /// Opens the agent's channel, and returns its port.
    pub fn accept_agent(&mut self, events: &Events, offer: Offer) -> Result<Port> {
        let stream =
            Stream::accept(events, self.domain.0, &offer).context("cannot reach the agent")?;
        self.offer = Some(offer);
        Ok(self.agent.insert(stream).port())
    }

    pub fn into_offer(self) -> Option<Offer> {
        self.offer
    }

    pub fn tell(&mut self, events: &Events, message: &ToAgent) -> Result<()> {
        let mut bytes = Vec::new();
        encode(message, &mut bytes)?;
        let agent = self.agent.as_mut().context("the agent is not there")?;
        agent.send(events, &bytes)?;
        Ok(())
    }

    pub fn listen(&mut self, events: &Events) -> Result<()> {
        if let Some(agent) = &mut self.agent {
            self.decoder.push(&agent.exchange(events)?);
        }
        Ok(())
    }

    /// Bytes that do not decode come as the agent's failure. Whatever follows them does too.
    pub fn next_message(&mut self) -> Option<FromAgent> {
        self.decoder.pop().unwrap_or_else(|error| {
            self.decoder = Decoder::with_limit(0);
            Some(FromAgent::Failed(format!(
                "it garbled its channel to Dom0: {error}"
            )))
        })
    }
}
