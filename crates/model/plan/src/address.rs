//! A node's number, and the addresses that follow from it.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

/// No frame is shorter.
pub const ETHERNET_HEADER_BYTES: u32 = 14;
pub type EthernetHeader = [u8; ETHERNET_HEADER_BYTES as usize];
/// With the usual MTU.
pub const FULL_FRAME_BYTES: u32 = ETHERNET_HEADER_BYTES + 1500;

pub const IPV4_PREFIX_LEN: u8 = 16;
pub const IPV6_PREFIX_LEN: u8 = 64;

/// A node's place in the scenario, from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl NodeId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    fn host_number(self) -> u16 {
        self.0 + 1
    }

    /// In 198.18.0.0/16, which RFC 2544 sets aside for benchmarks.
    pub fn ipv4(self) -> Ipv4Addr {
        let [high, low] = self.host_number().to_be_bytes();
        Ipv4Addr::new(198, 18, high, low)
    }

    /// In 2001:2::/48, the same for IPv6 (RFC 5180).
    pub fn ipv6(self) -> Ipv6Addr {
        Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, self.host_number())
    }

    /// That of its `eth0`.
    pub fn mac(self) -> Mac {
        self.mac_of(0)
    }

    /// That of its interface with this number, under Xen's vendor prefix.
    pub fn mac_of(self, number: u8) -> Mac {
        let [high, low] = self.host_number().to_be_bytes();
        Mac([0x00, 0x16, 0x3e, number, high, low])
    }

    /// The node whose address that would be.
    pub fn with_mac(mac: Mac) -> Option<Self> {
        let (id, number) = mac.booted_by()?;
        (number == 0).then_some(id)
    }
}

impl Mac {
    /// Of pause frames, on which a card acts itself.
    pub const PAUSE: Self = Self([1, 0x80, 0xc2, 0, 0, 1]);
    /// Of LACP, which no switch passes on.
    pub const SLOW_PROTOCOLS: Self = Self([1, 0x80, 0xc2, 0, 0, 2]);

    /// The node and the number of the interface whose address it would be.
    pub(crate) fn booted_by(self) -> Option<(NodeId, u8)> {
        let [.., number, high, low] = self.0;
        let id = NodeId(u16::from_be_bytes([high, low]).checked_sub(1)?);
        (id.mac_of(number) == self).then_some((id, number))
    }

    /// Whether a frame may come from it.
    pub fn is_valid_source(self) -> bool {
        !self.is_group() && self != Self::default()
    }

    /// Whether it is a broadcast or multicast address.
    pub fn is_group(self) -> bool {
        self.0[0] & 1 == 1
    }

    /// The destination and the source of a frame.
    pub fn of_header(header: &EthernetHeader) -> [Self; 2] {
        let addresses = header.as_chunks().0;
        [addresses[0], addresses[1]].map(Self)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(formatter, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}
