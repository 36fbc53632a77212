//! What a card does to TCP and UDP: it fills in and checks their checksums, and cuts a large segment
//! into frames.

use crate::checksum::Sum;

/// The most that one large segment may be cut into.
pub const MAX_SEGMENTS: usize = 128;
/// From the Ethernet header to the end of TCP's options.
const MAX_HEADER_BYTES: usize = 160;

const VLAN_TYPES: [u16; 2] = [0x8100, 0x88a8];
const IPV4_TYPE: u16 = 0x0800;
const IPV6_TYPE: u16 = 0x86dd;
const TYPE_OFFSET: usize = 12;
const TAG_BYTES: usize = 4;
const IPV4_HEADER_BYTES: usize = 20;
const IPV6_HEADER_BYTES: usize = 40;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// Places in TCP's header, and its flags.
const SEQUENCE: usize = 4;
const DATA_OFFSET: usize = 12;
const FLAGS: usize = 13;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const ECE: u8 = 0x40;
const CWR: u8 = 0x80;

/// What a receiving card makes of a frame. It follows from the bytes alone, so a guest cannot tell
/// whether they came from another rig.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Other,
    /// TCP or UDP whose checksum is right.
    Checked,
    /// The same, and a TCP segment that more data is likely to follow.
    MidBurst,
}

/// Where a frame's headers are.
#[derive(Clone, Copy)]
struct Layout {
    is_ipv6: bool,
    network: usize,
    transport: usize,
    protocol: u8,
}

fn number(frame: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?))
}

fn field<const N: usize>(frame: &mut [u8], at: usize) -> Option<&mut [u8; N]> {
    frame.get_mut(at..)?.first_chunk_mut()
}

impl Layout {
    fn of(frame: &[u8]) -> Option<Self> {
        let mut at = TYPE_OFFSET;
        while VLAN_TYPES.contains(&number(frame, at)?) {
            at += TAG_BYTES;
        }
        let (network, packet) = (at + 2, frame.get(at + 2..)?);
        let (is_ipv6, header, protocol) = match number(frame, at)? {
            IPV4_TYPE => (
                false,
                usize::from(packet.first()? & 0xf) * 4,
                packet.get(9)?,
            ),
            IPV6_TYPE => (true, IPV6_HEADER_BYTES, packet.get(6)?),
            _ => return None,
        };
        matches!(*protocol, TCP | UDP).then_some(Self {
            is_ipv6,
            network,
            transport: network + header,
            protocol: *protocol,
        })
    }

    fn checksum_at(self) -> usize {
        self.transport + if self.protocol == TCP { 16 } else { 6 }
    }

    /// The place of IP's length, and of the first byte that it counts.
    fn length_field(self) -> (usize, usize) {
        match self.is_ipv6 {
            true => (self.network + 4, self.transport),
            false => (self.network + 2, self.network),
        }
    }

    /// An IPv4 packet with options, or a fragment of one, is left to the guest.
    fn is_plain(self, frame: &[u8]) -> bool {
        self.is_ipv6
            || (self.transport == self.network + IPV4_HEADER_BYTES
                && number(frame, self.network + 6).is_some_and(|place| place & 0x3fff == 0))
    }

    /// Of the pseudo-header, and of all from the transport's header on.
    fn sum(self, frame: &[u8]) -> Option<Sum> {
        let addresses = self.network + if self.is_ipv6 { 8 } else { 12 };
        let [high, low] = u16::try_from(frame.len().checked_sub(self.transport)?)
            .ok()?
            .to_be_bytes();
        let rest = Sum::default().with(&[0, self.protocol, high, low]);
        Some(rest.with(frame.get(addresses..)?))
    }

    fn end_of_tcp_header(self, frame: &[u8]) -> Option<usize> {
        Some(self.transport + usize::from(frame.get(self.transport + DATA_OFFSET)? >> 4) * 4)
    }

    /// For a frame whose checksum is right.
    fn kind(self, frame: &[u8]) -> Option<Kind> {
        let is_mid_burst = self.protocol == TCP
            && frame.get(self.transport + FLAGS)? & !(ECE | CWR) == ACK
            && self.end_of_tcp_header(frame)? < frame.len();
        Some(match is_mid_burst {
            true => Kind::MidBurst,
            false => Kind::Checked,
        })
    }
}

impl Kind {
    pub fn of(frame: &[u8]) -> Self {
        let checked = |layout: Layout| {
            let (at, counted_from) = layout.length_field();
            let is_whole = counted_from + usize::from(number(frame, at)?) == frame.len()
                && (layout.protocol == TCP
                    || layout.transport + usize::from(number(frame, layout.transport + 4)?)
                        == frame.len());
            (is_whole && layout.is_plain(frame) && layout.sum(frame)?.is_right()).then_some(())?;
            layout.kind(frame)
        };
        Layout::of(frame).and_then(checked).unwrap_or(Self::Other)
    }
}

/// The guest has put the pseudo-header's sum in the field. A frame of another kind stays as it is.
pub fn fill_in_checksum(frame: &mut [u8]) -> Option<()> {
    let layout = Layout::of(frame)?;
    let checksum = Sum::default()
        .with(frame.get(layout.transport..)?)
        .checksum();
    // To UDP, zero means that there is none.
    let is_none = checksum == [0; 2] && layout.protocol == UDP;
    *field(frame, layout.checksum_at())? = if is_none { [0xff; 2] } else { checksum };
    Some(())
}

/// Cuts a TCP packet into frames with `size` bytes of data each, as Linux's own segmentation does,
/// and gives each to `take`. Each is made in place, over the end of the one before. None if it is no
/// such packet.
pub fn segment(packet: &mut [u8], size: usize, mut take: impl FnMut(&[u8], Kind)) -> Option<()> {
    let layout = Layout::of(packet).filter(|it| it.protocol == TCP && it.is_plain(packet))?;
    let header_bytes = layout.end_of_tcp_header(packet)?;
    let mut header = [0; MAX_HEADER_BYTES];
    let header = header.get_mut(..header_bytes)?;
    header.copy_from_slice(packet.get(..header_bytes)?);
    let data = packet.len().checked_sub(header_bytes)?;
    let last = data.saturating_sub(1).checked_div(size)?;
    (last < MAX_SEGMENTS).then_some(())?;
    for index in 0..=last {
        let start = index * size;
        let frame = packet.get_mut(start..header_bytes + data.min(start + size))?;
        frame.get_mut(..header_bytes)?.copy_from_slice(header);
        let sequence = field(frame, layout.transport + SEQUENCE)?;
        *sequence =
            (u32::from_be_bytes(*sequence).wrapping_add(start.try_into().ok()?)).to_be_bytes();
        let flags = frame.get_mut(layout.transport + FLAGS)?;
        *flags &= !(if index < last { FIN | PSH } else { 0 } | if index > 0 { CWR } else { 0 });
        finish_ip_header(layout, frame, index.try_into().ok()?)?;
        *field(frame, layout.checksum_at())? = [0; 2];
        *field(frame, layout.checksum_at())? = layout.sum(frame)?.checksum();
        take(frame, layout.kind(frame)?);
    }
    Some(())
}

fn finish_ip_header(layout: Layout, frame: &mut [u8], index: u16) -> Option<()> {
    let (at, counted_from) = layout.length_field();
    let length = u16::try_from(frame.len().checked_sub(counted_from)?).ok()?;
    *field(frame, at)? = length.to_be_bytes();
    if !layout.is_ipv6 {
        let header: &mut [u8; IPV4_HEADER_BYTES] = field(frame, layout.network)?;
        let id = number(header, 4)?.wrapping_add(index);
        *field(header, 4)? = id.to_be_bytes();
        *field(header, 10)? = [0; 2];
        *field(header, 10)? = Sum::default().with(header).checksum();
    }
    Some(())
}
