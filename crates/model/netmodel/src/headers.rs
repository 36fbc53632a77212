//! What the model reads from a frame's bytes, and how its alterations are written into them.

use std::ops::Range;

use vtsim_plan::{Alterations, Mac};

use crate::random::stable_hash;

const TYPE_OFFSET: usize = 12;
const TAG_BYTES: usize = 4;
const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
const IPV4_TYPE: u16 = 0x0800;
const IPV6_TYPE: u16 = 0x86dd;
const IPV6_HEADER_BYTES: usize = 40;
/// Hop-by-hop options, routing and destination options, which all give their length alike.
const IPV6_EXTENSIONS: [u8; 3] = [0, 43, 60];
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const SCTP: u8 = 132;
/// Both bits of the ECN field (RFC 3168).
const CONGESTION: u8 = 0b11;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Headers {
    pub source: Mac,
    /// A hash of the IP addresses, protocol and ports.
    pub flow: u16,
    pub is_ip: bool,
    /// Whether its sender has said that it understands ECN.
    pub is_ecn_capable: bool,
}

/// Where the parts of an IP packet lie in a frame.
struct IpPacket {
    start: usize,
    is_v6: bool,
    addresses: Range<usize>,
    protocol: u8,
    /// Not empty. It starts with the protocol's header, unless the packet is a fragment.
    payload: Range<usize>,
    is_fragment: bool,
}

fn word(frame: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?))
}

impl IpPacket {
    fn find(frame: &[u8]) -> Option<Self> {
        let mut at = TYPE_OFFSET;
        while VLAN_TYPES.contains(&word(frame, at)?) {
            at += TAG_BYTES;
        }
        let packet = match word(frame, at)? {
            IPV4_TYPE => Self::v4(frame, at + 2),
            IPV6_TYPE => Self::v6(frame, at + 2),
            _ => None,
        };
        packet.filter(|packet| {
            let payload = &packet.payload;
            packet.addresses.end <= payload.start
                && !payload.is_empty()
                && payload.end <= frame.len()
        })
    }

    fn v4(frame: &[u8], start: usize) -> Option<Self> {
        let header = usize::from(frame.get(start)? & 0xf) * 4;
        Some(Self {
            start,
            is_v6: false,
            addresses: start + 12..start + 20,
            protocol: *frame.get(start + 9)?,
            payload: start + header..start + usize::from(word(frame, start + 2)?),
            is_fragment: word(frame, start + 6)? & 0x3fff != 0,
        })
    }

    fn v6(frame: &[u8], start: usize) -> Option<Self> {
        let (mut protocol, mut next) = (*frame.get(start + 6)?, start + IPV6_HEADER_BYTES);
        let end = next + usize::from(word(frame, start + 4)?);
        while IPV6_EXTENSIONS.contains(&protocol) {
            protocol = *frame.get(next)?;
            next += 8 * (usize::from(*frame.get(next + 1)?) + 1);
        }
        Some(Self {
            start,
            is_v6: true,
            addresses: start + 8..start + IPV6_HEADER_BYTES,
            protocol,
            payload: next..end,
            is_fragment: false,
        })
    }

    /// The ECN field is in the header's second byte, this far from its low end.
    fn ecn_shift(&self) -> u8 {
        if self.is_v6 { 4 } else { 0 }
    }

    fn flow(&self, frame: &[u8]) -> u16 {
        let has_ports = !self.is_fragment && [TCP, UDP, SCTP].contains(&self.protocol);
        let ports = frame[self.payload.clone()]
            .iter()
            .take(if has_ports { 4 } else { 0 });
        let bytes = frame[self.addresses.clone()].iter().chain(ports);
        let hash = stable_hash(bytes.copied().chain([self.protocol])).to_le_bytes();
        let words = hash.as_chunks().0.iter();
        words.fold(0, |folded, &word| folded ^ u16::from_le_bytes(word))
    }

    fn mark(&self, frame: &mut [u8]) {
        let field = |frame: &[u8], offset| word(frame, self.start + offset).unwrap_or(0);
        let before = field(frame, 0);
        frame[self.start + 1] |= CONGESTION << self.ecn_shift();
        if !self.is_v6 {
            // RFC 1624, equation 3.
            let sum =
                [!before, field(frame, 0)]
                    .into_iter()
                    .fold(!field(frame, 10), |sum, word| {
                        let (sum, carry) = sum.overflowing_add(word);
                        sum + u16::from(carry)
                    });
            frame[self.start + 10..][..2].copy_from_slice(&(!sum).to_be_bytes());
        }
    }

    /// The bit lies past the fields that a receiver reads before it checks the checksum.
    fn flip_bit(&self, frame: &mut [u8], random: u32) {
        let payload = &mut frame[self.payload.clone()];
        let skipped = match self.protocol {
            _ if self.is_fragment => 0,
            TCP => 16,
            UDP | ICMP | ICMPV6 | SCTP => 8,
            _ => 0,
        };
        let first = skipped.min(payload.len() - 1);
        let covered = &mut payload[first..];
        covered[(random / 8) as usize % covered.len()] ^= 1 << (random % 8);
    }
}

impl Headers {
    /// For the packets of a modelled flow.
    pub(crate) fn of_flow(flow: u16) -> Self {
        Self {
            flow,
            is_ip: true,
            ..Self::default()
        }
    }

    /// `frame` may be cut short after its Ethernet header. It then counts as no IP packet.
    pub fn read(frame: &[u8]) -> Self {
        let source = frame.first_chunk().map(|header| Mac::of_header(header)[1]);
        let packet = IpPacket::find(frame);
        Self {
            source: source.unwrap_or_default(),
            flow: packet.as_ref().map_or(0, |packet| packet.flow(frame)),
            is_ip: packet.is_some(),
            is_ecn_capable: packet.is_some_and(|packet| {
                frame[packet.start + 1] >> packet.ecn_shift() & CONGESTION != 0
            }),
        }
    }
}

/// Does to the frame's bytes what the model has said of them.
pub fn alter(frame: &mut [u8], alterations: Alterations) {
    let Some(packet) = IpPacket::find(frame) else {
        return;
    };
    if alterations.is_marked {
        packet.mark(frame);
    }
    if let Some(random) = alterations.corruption {
        packet.flip_bit(frame, random);
    }
}
