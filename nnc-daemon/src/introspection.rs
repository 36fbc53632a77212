//! Reads a node's TCP connections and its qdiscs' drops straight from its memory.
//!
//! The node runs no instruction for it, so looking changes nothing. It may have stopped anywhere,
//! and may have written anything: each list is followed only so far, and what cannot be read is
//! left out.

mod map;
mod memory;

use std::net::{IpAddr, SocketAddr};

use vtsim_channel::ForeignFrames;
use vtsim_plan::Span;
use vtsim_protocol::cards::TcpConnection;

use map::Map;
use memory::{Memory, PAGE_BYTES};

const MAX_BUCKETS: u64 = 1 << 20;
const MAX_SOCKETS: usize = 1 << 20;
const MAX_DEVICES: usize = 1 << 16;
const MAX_CPUS: u64 = 256;
const POINTER_BYTES: u64 = 8;

const AF_INET6: u16 = 10;
/// Sockets in these states have no window: TIME_WAIT and NEW_SYN_RECV.
const SMALL_STATES: [u8; 2] = [6, 12];
const NO_THRESHOLD: u32 = 0x7fff_ffff;

/// A node's Linux, with our driver.
pub struct Kernel {
    map: Map,
    memory: Memory,
}

impl Kernel {
    /// `map_frame` is where the driver has its map.
    pub fn open(frames: ForeignFrames, map_frame: u64) -> Option<Self> {
        let (roots, map) = map::read(&frames, map_frame)?;
        Some(Self {
            map,
            memory: Memory::new(frames, roots),
        })
    }

    /// How many pages it keeps mapped.
    pub fn pages(&self) -> usize {
        self.memory.pages()
    }

    /// In order, and of all network namespaces that share the first one's table.
    pub fn connections(&mut self) -> Vec<TcpConnection> {
        let mut sockets = Vec::new();
        let table_bytes = self.map.bucket_count.min(MAX_BUCKETS) * POINTER_BYTES;
        for offset in (0..table_bytes).step_by(PAGE_BYTES) {
            let address = self.map.buckets.wrapping_add(offset);
            let page: Option<[u8; PAGE_BYTES]> = self.memory.read(address);
            let buckets = page.iter().flat_map(|page| page.as_chunks().0);
            for first in
                buckets.take(usize::try_from((table_bytes - offset) / POINTER_BYTES).unwrap_or(0))
            {
                let mut link = u64::from_le_bytes(*first);
                // A chain ends in an odd number.
                while link & 1 == 0 && sockets.len() < MAX_SOCKETS {
                    sockets.push(link.wrapping_sub(self.map.socket_link));
                    link = self.pointer(link, 0).unwrap_or(1);
                }
            }
        }
        let mut all = Vec::from_iter(sockets.into_iter().filter_map(|it| self.connection(it)));
        all.sort_unstable();
        all
    }

    fn connection(&mut self, socket: u64) -> Option<TcpConnection> {
        let map = self.map;
        let [state] = self.field(socket, map.state)?;
        (!SMALL_STATES.contains(&state)).then_some(())?;
        let is_ipv6 = u16::from_le_bytes(self.field(socket, map.family)?) == AF_INET6;
        let mut address = |ipv4: u64, ipv6: u64| match is_ipv6 {
            true => Some(IpAddr::from(self.field::<16>(socket, ipv6)?).to_canonical()),
            false => self.field::<4>(socket, ipv4).map(IpAddr::from),
        };
        let local = address(map.local_ipv4, map.local_ipv6)?;
        let remote = address(map.remote_ipv4, map.remote_ipv6)?;
        Some(TcpConnection {
            local: SocketAddr::new(
                local,
                u16::from_le_bytes(self.field(socket, map.local_port)?),
            ),
            remote: SocketAddr::new(
                remote,
                u16::from_be_bytes(self.field(socket, map.remote_port)?),
            ),
            cwnd: self.count(socket, map.cwnd)?,
            ssthresh: Some(self.count(socket, map.ssthresh)?).filter(|&it| it != NO_THRESHOLD),
            // Linux keeps eighths of a microsecond.
            srtt: Span::from_nanos(u64::from(self.count(socket, map.srtt)?) * 125),
            bytes_acked: self.pointer(socket, map.bytes_acked)?,
            retransmits: self.count(socket, map.retransmits)?,
        })
    }

    /// Of the root qdiscs of all devices, in all network namespaces. A root counts its children's too.
    pub fn qdisc_drops(&mut self) -> u64 {
        let (map, mut devices) = (self.map, Vec::new());
        for namespace in self.list(map.namespaces, map.namespace_link, MAX_DEVICES) {
            let (head, room) = (
                namespace.wrapping_add(map.devices),
                MAX_DEVICES - devices.len(),
            );
            devices.extend(self.list(head, map.device_link, room));
        }
        let drops = devices.into_iter().filter_map(|device| self.drops(device));
        drops.sum()
    }

    fn drops(&mut self, device: u64) -> Option<u64> {
        let map = self.map;
        let qdisc = self.pointer(device, map.qdisc)?;
        let stats = match self.pointer(qdisc, map.cpu_queue_stats)? {
            0 => vec![qdisc.wrapping_add(map.queue_stats)],
            per_cpu => (0..map.cpus.min(MAX_CPUS))
                .filter_map(|cpu| self.pointer(map.cpu_offsets, cpu * POINTER_BYTES))
                .map(|offset| per_cpu.wrapping_add(offset))
                .collect(),
        };
        let drops = stats.into_iter().filter_map(|it| self.count(it, map.drops));
        Some(drops.map(u64::from).sum())
    }

    /// The first `most` members of a `list_head`, each of which has its own at `link`.
    fn list(&mut self, head: u64, link: u64, most: usize) -> Vec<u64> {
        let links = std::iter::successors(Some(head), |&at| self.pointer(at, 0));
        let members = links.skip(1).take_while(|&at| at != head).take(most);
        members.map(|at| at.wrapping_sub(link)).collect()
    }

    fn field<const N: usize>(&mut self, object: u64, offset: u64) -> Option<[u8; N]> {
        self.memory.read(object.wrapping_add(offset))
    }

    fn pointer(&mut self, object: u64, offset: u64) -> Option<u64> {
        self.field(object, offset).map(u64::from_le_bytes)
    }

    fn count(&mut self, object: u64, offset: u64) -> Option<u32> {
        self.field(object, offset).map(u32::from_le_bytes)
    }
}
