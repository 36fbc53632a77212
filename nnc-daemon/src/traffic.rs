//! Frames between the nodes: a data path, the frame engine that it feeds, and what Xen must know
//! of both.
//!
//! Xen always has a due time for each node, before which no frame can reach it. The node's clock
//! stops there, so it never passes a frame.

use std::collections::BTreeMap;

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_frames::{Engine, Settings};
use vtsim_libxc::DomainId;
use vtsim_plan::{
    Action, Capturing, FrameCounts, LinkSettings, Network, NetworkAction, NodeAction, NodeId,
    Policy, RemotePacket, SyncMode, TrafficReport,
};

use crate::clocks::Clocks;
use crate::datapath::{Batch, DataPath};
use crate::frame_room::FrameRoom;

/// A frame that reaches its receiver further than this from its due time is late.
const TOLERANCE: Span = Span::from_micros(1);

pub struct Traffic<'a, D: DataPath> {
    clocks: &'a dyn Clocks,
    pub path: D,
    pub engine: Engine<D::Held>,
    /// Each with the lookahead that Xen has for it.
    domains: BTreeMap<NodeId, (DomainId, Option<Span>)>,
    /// For the frames from outside the rig.
    room: FrameRoom,
    /// As Xen was last told. Telling it pulls the clocks up, so only a change is told.
    policy: Option<Policy>,
}

impl<'a, D: DataPath> Traffic<'a, D> {
    pub fn new(
        clocks: &'a dyn Clocks,
        mut path: D,
        network: &Network,
        seed: u64,
        sync_mode: Option<&SyncMode>,
        capturing: &Capturing,
    ) -> Result<Self> {
        let settings = Settings {
            seed,
            sync_mode,
            capturing: capturing.clone(),
            tolerance: TOLERANCE,
            max_bytes: u64::MAX,
        };
        let mut engine = Engine::new(network, settings);
        let exports_frames = !matches!(sync_mode, None | Some(SyncMode::WallClock));
        if !capturing.interfaces.is_empty()
            || exports_frames
            || network.settings().any(LinkSettings::needs_bytes)
        {
            path.keep_bytes()?;
        }
        path.prepare(&mut engine, network)?;
        Ok(Self {
            clocks,
            path,
            engine,
            domains: BTreeMap::new(),
            room: FrameRoom::default(),
            policy: None,
        })
    }

    /// Has frames come with their bytes from now on, if they will need them after this action.
    pub fn expect(&mut self, action: &Action) -> Result<()> {
        let needs_bytes = match action {
            Action::Network(NetworkAction::Link(_, changes)) => changes
                .iter()
                .any(|change| LinkSettings::default().with(change).needs_bytes()),
            // A rebooting node's frames outlast its interfaces.
            Action::Node(_, NodeAction::Reboot) => true,
            _ => false,
        };
        if needs_bytes {
            self.path.keep_bytes()
        } else {
            Ok(())
        }
    }

    /// The data path must have connected the node.
    pub fn add_node(&mut self, id: NodeId, domain: DomainId) {
        self.domains.insert(id, (domain, None));
        self.engine.due_times.add(id);
    }

    /// Call it before the node's interface goes: the kernel would drop its frames uncounted.
    pub fn disconnect(&mut self, id: NodeId, now: VirtualTime) -> Result<()> {
        self.domains.remove(&id);
        self.engine.disconnect(id, now);
        self.path.discard_released(&mut self.engine)?;
        self.path.disconnect(id)
    }

    pub fn receive(&mut self, batch: Batch) -> Result<bool> {
        self.path.receive(&mut self.engine, batch)
    }

    pub fn advance(&mut self, sys_lvt: VirtualTime) -> Result<()> {
        self.path.advance(&mut self.engine, sys_lvt)
    }

    /// Gives Xen the policy and the tick, and every node's lookahead and due time afresh.
    pub fn configure_xen(&mut self, policy: Policy, tick: Option<Span>) -> Result<()> {
        let mut has_lookahead = !matches!(policy, Policy::Sfs | Policy::Sts);
        for (&id, (domain, told)) in &mut self.domains {
            let lookahead = self.engine.lookahead(id);
            if told.replace(lookahead) != Some(lookahead) {
                self.clocks
                    .domain(Op::SetLookahead, *domain, lookahead.as_nanos())?;
            }
            self.engine.due_times.mark_stale(id);
            has_lookahead &= lookahead > Span::ZERO;
        }
        if self.policy.replace(policy) != Some(policy) {
            self.clocks.timeline(Op::SetPolicy, policy as u64)?;
        }
        self.engine.has_lookahead = has_lookahead;
        // Long turns are cheaper, so the tick is short only where it bounds the error.
        let tick = tick.unwrap_or(Span::from_micros(if has_lookahead { 1000 } else { 100 }));
        let timeline = self.clocks.timeline(Op::SetTick, tick.as_nanos())?;
        self.advance(timeline.sys_lvt)
    }

    /// The node's clock must also stop at `due`, for its devices. `now` is SYS-LVT.
    pub fn set_device_due(&mut self, id: NodeId, due: VirtualTime, now: VirtualTime) -> Result<()> {
        let change = self.engine.due_times.set_for_devices(id, due, now);
        change.map_or(Ok(()), |due| self.path.set_due(id, due))
    }

    /// Takes packets from other ranks or the simulator. Every clock must stand at `now`.
    pub fn take_in(&mut self, packets: Vec<RemotePacket>, now: VirtualTime) -> Result<()> {
        self.engine.take_in(packets, now)?;
        self.room.check(&self.engine, now)?;
        self.advance(now)
    }

    /// Drops what is still in flight at `now`, so that the nodes can wind down.
    pub fn close(&mut self, now: VirtualTime) -> Result<TrafficReport> {
        self.advance(now)?;
        self.engine.close();
        for id in self.engine.due_times.clear() {
            self.path.set_due(id, VirtualTime::NEVER)?;
        }
        self.advance(now)?;
        Ok(self.engine.take_report())
    }

    /// Call it once, when the nodes have had time to take the last frames.
    pub fn final_counts(&mut self) -> Result<FrameCounts> {
        self.engine.count_overflow(self.path.untaken()?);
        Ok(self.engine.counts())
    }
}
