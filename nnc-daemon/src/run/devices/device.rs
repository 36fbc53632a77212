//! One block device through a run. A restart connects it to a new domain.

use anyhow::{Context, Result};
use vtsim_channel::{GrantCopier, SharedMemory};
use vtsim_disk::Queue;
use vtsim_disk::blkif::{Operation, Request, Status, Work};
use vtsim_libxc::DomainId;
use vtsim_plan::{Disk, Guest, Node, NodeId, VirtualTime};
use vtsim_protocol::daemon::Boot;
use vtsim_protocol::storage::{Access, Order, SOFTWARE_BYTES, Volume};

use super::handshake::{Handshake, Step};
use super::ring::Ring;
use super::storage::Storage;
use crate::run::channels::{Channels, Source};
use crate::watch::Watch;
use crate::xenbus::{CLOSING, CONNECTED, Store, Watches};

/// What all the devices share.
pub struct Backend {
    store: Store,
    pub watch: Watches,
    pub watch_is_readable: Watch,
    copier: GrantCopier,
    pub storage: Storage,
}

pub struct Device {
    node: NodeId,
    volume: Volume,
    bytes: u64,
    /// None until the job has come. A boot that runs share finds only zeros.
    queue: Option<Queue<Request>>,
    pub is_failing: bool,
    /// Since the last power cut.
    pub has_failed_a_write: bool,
    handshake: Option<Handshake>,
    ring: Option<Ring>,
}

impl Backend {
    pub fn open(boot: &Boot, store: &Store) -> Result<Self> {
        let watch = store.watches().context("cannot watch xenstore")?;
        Ok(Self {
            store: store.clone(),
            watch_is_readable: Watch::new(&watch)?,
            watch,
            copier: GrantCopier::open()?,
            storage: Storage::open(boot.storage_socket.as_deref())
                .context("cannot reach the nodes' disks")?,
        })
    }
}

impl Device {
    pub fn new(node: NodeId, guest: &Guest, volume: Volume) -> Self {
        Self {
            node,
            volume,
            bytes: match volume {
                Volume::Software => SOFTWARE_BYTES,
                Volume::Disk(index) => guest.disks_mib[usize::from(index)] << 20,
            },
            queue: None,
            is_failing: false,
            has_failed_a_write: false,
            handshake: None,
            ring: None,
        }
    }

    /// Software is read in no time.
    pub fn load(&mut self, planned: &Node) {
        self.queue = Some(match self.volume {
            Volume::Software => Queue::new(&Disk::default()),
            Volume::Disk(index) => Queue::new(&planned.disks[usize::from(index)]),
        });
    }

    pub fn offer(&mut self, backend: &mut Backend, domain: DomainId) -> Result<()> {
        let (id, Backend { store, watch, .. }) = ((self.node, self.volume), backend);
        self.handshake = Some(Handshake::offer(store, watch, domain, id, self.bytes)?);
        Ok(())
    }

    pub fn follow_frontend(&mut self, backend: &Backend, channels: &mut Channels) -> Result<()> {
        let Some(handshake) = &mut self.handshake else {
            return Ok(());
        };
        match handshake.next_step(&backend.store) {
            None => Ok(()),
            Some(Step::Connect { grant, port }) => {
                let (domain, source) = (handshake.domain, Source::Device(self.node, self.volume));
                let mut connect = || -> Result<Ring> {
                    let page = SharedMemory::map_grants(domain.0, &[grant])?;
                    let port = channels.bind(domain, port, source)?;
                    Ok(Ring::new(domain, page, port)?)
                };
                self.ring = connect().ok();
                let state = self.ring.as_ref().map_or(CLOSING, |_| CONNECTED);
                handshake.set_state(&backend.store, state)
            }
            Some(Step::Disconnect(state)) => {
                handshake.set_state(&backend.store, state)?;
                self.disconnect(channels)
            }
        }
    }

    fn disconnect(&mut self, channels: &mut Channels) -> Result<()> {
        self.drop_requests();
        let ring = self.ring.take();
        ring.map_or(Ok(()), |ring| channels.unbind(ring.port))
    }

    pub fn drop_requests(&mut self) {
        self.queue.iter_mut().for_each(Queue::clear);
    }

    /// Takes it from its domain, and loses what it had not flushed.
    pub fn cut_power(&mut self, backend: &mut Backend, channels: &mut Channels) -> Result<()> {
        self.disconnect(channels)?;
        self.has_failed_a_write = false;
        if let Some(handshake) = self.handshake.take() {
            handshake.withdraw(&backend.store, &mut backend.watch)?;
        }
        self.order(backend, Access::CutPower).map(drop)
    }

    pub fn next_due(&self) -> VirtualTime {
        self.queue
            .as_ref()
            .map_or(VirtualTime::NEVER, Queue::next_due)
    }

    /// The guest has notified at `stamp`. With none, its requests take no time.
    pub fn take_requests(
        &mut self,
        backend: &mut Backend,
        channels: &Channels,
        stamp: Option<VirtualTime>,
    ) -> Result<()> {
        let Some(ring) = &mut self.ring else {
            return Ok(());
        };
        let requests = ring.take_requests(&backend.copier, self.bytes);
        let Some((queue, stamp)) = self.queue.as_mut().zip(stamp) else {
            return self.answer(backend, channels, requests, false);
        };
        for request in requests {
            let bytes = request.work.as_ref().map_or(0, Work::length);
            queue.submit(request, bytes, stamp);
        }
        self.complete(backend, channels, stamp)
    }

    /// Carries out the requests that are due by `now`.
    pub fn complete(
        &mut self,
        backend: &mut Backend,
        channels: &Channels,
        now: VirtualTime,
    ) -> Result<()> {
        let due = std::iter::from_fn(|| self.queue.as_mut()?.pop(now)).collect();
        self.answer(backend, channels, due, self.is_failing)
    }

    fn answer(
        &mut self,
        backend: &mut Backend,
        channels: &Channels,
        requests: Vec<Request>,
        must_fail: bool,
    ) -> Result<()> {
        let Some(mut ring) = self.ring.take() else {
            return Ok(());
        };
        let mut must_notify = false;
        for request in requests {
            let status = match &request.work {
                // After one failed flush, blkfront reports success and never flushes again.
                Ok(work) if must_fail && work.operation != Operation::Flush => {
                    self.has_failed_a_write |= work.operation == Operation::Write;
                    Status::Failed
                }
                Ok(work) => self.carry_out(backend, &ring, work)?,
                Err(status) => *status,
            };
            must_notify |= ring.respond(&request, status);
        }
        let port = self.ring.insert(ring).port;
        if must_notify {
            channels.notify(port)?;
        }
        Ok(())
    }

    fn carry_out(&self, backend: &mut Backend, ring: &Ring, work: &Work) -> Result<Status> {
        let (parts, offset, length) = (ring.granted(&work.segments), work.offset, work.length());
        if work.operation == Operation::Read {
            let mut bytes = self.order(backend, Access::Read { offset, length })?;
            bytes.resize(length as usize, 0);
            let copied = backend.copier.write(&parts, &bytes);
            return Ok(copied.map_or(Status::Failed, |()| Status::Done));
        }
        if length > 0 {
            let bytes = backend.copier.read(&parts).ok();
            let Some(bytes) = bytes.filter(|_| self.volume != Volume::Software) else {
                return Ok(Status::Failed);
            };
            self.order(backend, Access::Write { offset, bytes })?;
        }
        if work.operation == Operation::Flush {
            self.order(backend, Access::Flush)?;
        }
        Ok(Status::Done)
    }

    fn order(&self, backend: &mut Backend, access: Access) -> Result<Vec<u8>> {
        let (node, volume) = (self.node, self.volume);
        match self.queue {
            Some(_) => backend.storage.order(&Order {
                node,
                volume,
                access,
            }),
            None => Ok(Vec::new()),
        }
    }
}
