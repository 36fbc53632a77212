//! The nodes' block devices: their software and their disks. The daemon is the backend of each
//! guest's unmodified driver, and vtctl has the bytes.
//!
//! A node that notifies a device is held, so each request has an exact stamp. The disk model says
//! when it completes. That is a due time for the node, whose clock stops there until Dom0 has answered.
//!
//! | part | job |
//! |---|---|
//! | [`device`] | One device: its queue, and what each request does. |
//! | [`handshake`], [`ring`] | Its folders in xenstore, and its page of requests. |
//! | [`storage`] | The calls to vtctl. |

mod device;
mod handshake;
mod ring;
mod storage;

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use vtsim_libxc::DomainId;
use vtsim_plan::{Node, NodeId, VirtualTime};
use vtsim_protocol::daemon::Boot;
use vtsim_protocol::storage::Volume;

use super::channels::Channels;
use crate::xenbus::Store;
use device::{Backend, Device};
use handshake::TOKENS_PER_NODE;

pub struct Devices {
    /// None if there are no devices.
    backend: Option<Backend>,
    by_node: BTreeMap<NodeId, BTreeMap<Volume, Device>>,
    /// When the first request completes, for each node that has one waiting.
    due: BTreeMap<NodeId, VirtualTime>,
    /// The nodes whose due time Xen has yet to be told.
    changed: BTreeSet<NodeId>,
    /// The nodes with a disk that has failed its first write, of which vtctl has yet to be told.
    failed_writes: BTreeSet<NodeId>,
}

impl Devices {
    pub fn new(boot: &Boot, store: &Store) -> Result<Self> {
        let mut by_node: BTreeMap<NodeId, BTreeMap<Volume, Device>> = BTreeMap::new();
        for &id in &boot.present {
            let guest = &boot.guests[id.index()];
            for volume in Volume::all_of(guest) {
                let device = Device::new(id, guest, volume);
                by_node.entry(id).or_default().insert(volume, device);
            }
        }
        Ok(Self {
            backend: (!by_node.is_empty())
                .then(|| Backend::open(boot, store))
                .transpose()?,
            by_node,
            due: BTreeMap::new(),
            changed: BTreeSet::new(),
            failed_writes: BTreeSet::new(),
        })
    }

    pub fn load(&mut self, nodes: &[Node]) {
        for (&id, devices) in &mut self.by_node {
            for device in devices.values_mut() {
                device.load(&nodes[id.index()]);
            }
        }
    }

    /// The domain must not have run yet.
    pub fn offer(&mut self, id: NodeId, domain: DomainId) -> Result<()> {
        self.for_each(id, |_, device, backend| device.offer(backend, domain))
    }

    /// Readable when [`Devices::follow_frontends`] has work.
    pub fn watch(&self) -> Option<BorrowedFd<'_>> {
        Some(self.backend.as_ref()?.watch.as_fd())
    }

    /// Waits until [`Devices::follow_frontends`] has work.
    pub async fn news(&self) -> Result<()> {
        match &self.backend {
            Some(backend) => Ok(backend.watch_is_readable.readable().await?),
            None => std::future::pending().await,
        }
    }

    pub fn follow_frontends(&mut self, channels: &mut Channels) -> Result<()> {
        while let Some(backend) = &mut self.backend
            && let Some(token) = backend.watch.next()?
        {
            self.for_each(
                NodeId((token / TOKENS_PER_NODE).try_into()?),
                |volume, device, backend| match u32::from(volume.number())
                    == token % TOKENS_PER_NODE
                {
                    true => device.follow_frontend(backend, channels),
                    false => Ok(()),
                },
            )?;
        }
        Ok(())
    }

    /// As [`Device::take_requests`].
    pub fn take_requests(
        &mut self,
        (id, notified): (NodeId, Volume),
        channels: &Channels,
        stamp: Option<VirtualTime>,
    ) -> Result<()> {
        self.for_each(id, |volume, device, backend| match volume == notified {
            true => device.take_requests(backend, channels, stamp),
            false => Ok(()),
        })
    }

    pub fn next_due(&self) -> VirtualTime {
        self.due
            .values()
            .copied()
            .fold(VirtualTime::NEVER, Ord::min)
    }

    /// Carries out the requests that are due by `now`. Those of a node that `is_down` never are.
    pub fn complete(
        &mut self,
        channels: &Channels,
        now: VirtualTime,
        is_down: impl Fn(NodeId) -> bool,
    ) -> Result<()> {
        let due = self.due.iter().filter(|(_, due)| **due <= now);
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.for_each(id, |_, device, backend| {
                if is_down(id) {
                    device.drop_requests();
                }
                device.complete(backend, channels, now)
            })?;
        }
        Ok(())
    }

    /// A node whose due time has changed.
    pub fn next_change(&mut self) -> Option<NodeId> {
        self.changed.pop_first()
    }

    pub fn due_of(&self, id: NodeId) -> VirtualTime {
        self.due.get(&id).copied().unwrap_or(VirtualTime::NEVER)
    }

    pub fn next_failed_write(&mut self) -> Option<NodeId> {
        self.failed_writes.pop_first()
    }

    pub fn set_failing(&mut self, id: NodeId, disk: u8, is_failing: bool) {
        let devices = self.by_node.get_mut(&id);
        if let Some(device) = devices.and_then(|devices| devices.get_mut(&Volume::Disk(disk))) {
            device.is_failing = is_failing;
        }
    }

    /// Call it before the node's domain goes: that waits for its pages to be unmapped.
    pub fn cut_power(&mut self, id: NodeId, channels: &mut Channels) -> Result<()> {
        self.for_each(id, |_, device, backend| device.cut_power(backend, channels))
    }

    /// Gives vtctl all that has been written.
    pub fn finish(&mut self) -> Result<()> {
        let backend = self.backend.as_mut();
        backend.map_or(Ok(()), |backend| backend.storage.call().map(drop))
    }

    /// Every change to a device goes through here, which keeps the node's due time right.
    fn for_each(
        &mut self,
        id: NodeId,
        mut change: impl FnMut(Volume, &mut Device, &mut Backend) -> Result<()>,
    ) -> Result<()> {
        let (Some(devices), Some(backend)) = (self.by_node.get_mut(&id), &mut self.backend) else {
            return Ok(());
        };
        let mut due = VirtualTime::NEVER;
        for (&volume, device) in devices {
            let had_failed = device.has_failed_a_write;
            change(volume, device, backend)?;
            if device.has_failed_a_write && !had_failed {
                self.failed_writes.insert(id);
            }
            due = due.min(device.next_due());
        }
        let before = match due {
            VirtualTime::NEVER => self.due.remove(&id),
            _ => self.due.insert(id, due),
        };
        if before.unwrap_or(VirtualTime::NEVER) != due {
            self.changed.insert(id);
        }
        Ok(())
    }
}
