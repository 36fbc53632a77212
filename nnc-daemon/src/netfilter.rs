//! The data path through Dom0's kernel: netback, a bridge, and netfilter queues.
//!
//! An nftables rule puts each frame in a queue, where it waits for the daemon's verdict. Xen holds
//! the sender meanwhile, so the sender's stamp is the time at which the frame was sent.

mod bridge;
mod queue;
mod rules;
mod tap;
mod vif;
mod wire;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, ensure};
use nfq::{Message, Verdict};
use nsx_abi::control::{DomainState, Op};
use vtsim_libxc::DomainId;
use vtsim_plan::{ETHERNET_HEADER_BYTES, NodeId, VirtualTime};
use vtsim_protocol::daemon::Boot;

use crate::clocks::Clocks;
use crate::datapath::{DataPath, Sent};
use bridge::Bridge;
pub use bridge::remove as remove_bridge;
use queue::Queues;
pub use rules::{frames_queued, remove as remove_rules};
use tap::Tap;
pub use vif::Vif;

/// Which bridge the interfaces are on.
enum Bridging {
    /// A run's nodes are on one that the daemon has made.
    Own(Bridge),
    /// Joined domains stay on the user's.
    Users,
}

struct Interface {
    vif: Vif,
    /// Frames that have been let through to it.
    delivered: u64,
}

pub struct Netfilter<'a> {
    clocks: &'a dyn Clocks,
    queues: Queues,
    tap: Tap,
    bridging: Bridging,
    interfaces: BTreeMap<NodeId, Interface>,
    /// By the kernel's index of their interface.
    nodes: BTreeMap<u32, NodeId>,
}

impl<'a> Netfilter<'a> {
    pub fn for_run(clocks: &'a dyn Clocks, boot: &Boot) -> Result<Self> {
        rules::install_for_run(boot)?;
        Self::open(clocks, Bridging::Own(Bridge::create()?))
    }

    /// Its rule stays until [`remove_rules`]: if the daemon fails, frames must not pass undelayed.
    pub fn for_joined_domains(clocks: &'a dyn Clocks) -> Result<Self> {
        let mut netfilter = Self::open(clocks, Bridging::Users)?;
        netfilter.queues.keep_offloaded_frames_whole()?;
        rules::install_for_joined_domains()?;
        Ok(netfilter)
    }

    fn open(clocks: &'a dyn Clocks, bridging: Bridging) -> Result<Self> {
        Ok(Self {
            clocks,
            queues: Queues::open()?,
            tap: Tap::open()?,
            bridging,
            interfaces: BTreeMap::new(),
            nodes: BTreeMap::new(),
        })
    }

    /// How many of [`frames_queued`] have had a verdict.
    pub fn frames_released(&self) -> u64 {
        self.queues.released
    }

    fn interface(&mut self, node: NodeId) -> Result<&mut Interface> {
        let interface = self.interfaces.get_mut(&node);
        interface.context("the node is not connected")
    }

    /// Finds out who sent the frame and when, or discards it.
    fn stamp(&mut self, frame: Message, end: VirtualTime) -> Result<Option<Sent<Message>>> {
        let (in_port, out_port) = queue::ports(&frame);
        let addressee = rules::addressee(frame.get_nfmark());
        let is_broadcast = addressee.is_none();
        let to = addressee.or_else(|| self.nodes.get(&out_port).copied());
        let length = u32::try_from(frame.get_original_len())? + ETHERNET_HEADER_BYTES;
        let tapped = self
            .tap
            .find(in_port, frame.get_timestamp(), length, is_broadcast)?;
        // If frames leave the rig, a broadcast is queued once, before it has a port to go out by.
        let is_for_nodes = to.is_some() || out_port == 0;
        let Some(&from) = self.nodes.get(&in_port).filter(|_| is_for_nodes) else {
            return self.discard(frame).map(|()| None);
        };
        let domain = self.interface(from)?.vif.domain;
        let call = self.clocks.domain(Op::Read, domain, 0)?;
        let sender = call.reading;
        if sender.state != DomainState::Joined as u32 || sender.stamp >= end {
            return self.discard(frame).map(|()| None);
        }
        ensure!(
            sender.held != 0,
            "a frame from {} reached Dom0 after its sender had run on, so its send time is unknown",
            from.ipv4()
        );
        let (bytes, is_first_copy) = tapped.unzip();
        Ok(Some(Sent {
            held: frame,
            from,
            to,
            is_broadcast,
            length,
            at: sender.stamp,
            sys_lvt: call.timeline.sys_lvt,
            bytes,
            is_first_copy: is_first_copy.unwrap_or(true),
        }))
    }
}

impl AsFd for Netfilter<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queues.as_fd()
    }
}

impl DataPath for Netfilter<'_> {
    type Held = Message;

    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        let vif = Vif::of(domain)?;
        vif.hold_frames(true)?;
        if let Bridging::Own(bridge) = &self.bridging {
            bridge.attach(&vif, node.mac())?;
        }
        self.nodes.insert(vif.index, node);
        self.interfaces
            .insert(node, Interface { vif, delivered: 0 });
        Ok(())
    }

    fn disconnect(&mut self, node: NodeId) -> Result<u64> {
        let interface = self.interfaces.remove(&node);
        let Interface { vif, delivered } = interface.context("the node is not connected")?;
        self.nodes.remove(&vif.index);
        let untaken = vif.untaken(delivered);
        if let Bridging::Users = self.bridging {
            // The interface may have gone with its domain.
            vif.hold_frames(false).ok();
        }
        Ok(untaken)
    }

    fn start(&mut self) -> Result<bool> {
        if let Bridging::Own(bridge) = &self.bridging {
            bridge.start_forwarding()?;
        }
        for interface in self.interfaces.values() {
            if !interface.vif.is_forwarding()? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn keep_bytes(&mut self) -> Result<()> {
        self.tap.listen()
    }

    fn receive(&mut self, end: VirtualTime) -> Result<Option<Sent<Message>>> {
        while let Some(frame) = self.queues.next()? {
            if let Some(sent) = self.stamp(frame, end)? {
                return Ok(Some(sent));
            }
        }
        Ok(None)
    }

    fn deliver(&mut self, to: NodeId, frame: Message) -> Result<()> {
        self.interface(to)?.delivered += 1;
        self.queues.release(frame, Verdict::Accept)
    }

    fn inject(&mut self, to: NodeId, bytes: &[u8]) -> Result<()> {
        let interface = self.interface(to)?;
        interface.delivered += 1;
        let index = interface.vif.index;
        self.tap.send(index, bytes)
    }

    fn discard(&mut self, frame: Message) -> Result<()> {
        self.queues.release(frame, Verdict::Drop)
    }

    fn untaken(&self) -> u64 {
        let interfaces = self.interfaces.values();
        interfaces
            .map(|interface| interface.vif.untaken(interface.delivered))
            .sum()
    }
}
