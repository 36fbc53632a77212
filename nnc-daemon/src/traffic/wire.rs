//! Makes what a packet socket reads into the frame as it would be on a wire.

use nix::libc::TP_STATUS_VLAN_VALID;
use vtsim_netlink::OFFLOAD_HEADER_BYTES;

const NEEDS_CHECKSUM: u8 = 1;
const ADDRESS_BYTES: usize = 12;

/// Netfront cannot be told to fill in TCP's and UDP's checksums over IPv4, so this does.
pub fn finish_checksum(packet: &mut [u8]) -> Option<&[u8]> {
    let (header, frame) = packet.split_first_chunk_mut::<OFFLOAD_HEADER_BYTES>()?;
    let [start, offset] =
        [6, 8].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
    if header[0] & NEEDS_CHECKSUM != 0 {
        let words = frame
            .get(start..)?
            .chunks(2)
            .map(|pair| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        let sum = words.fold(0_u16, |sum, word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        // To UDP, zero means that there is none.
        let checksum = if sum == u16::MAX { sum } else { !sum };
        frame
            .get_mut(start + offset..start + offset + 2)?
            .copy_from_slice(&checksum.to_be_bytes());
    }
    Some(frame)
}

/// The kernel has taken any VLAN tag out, and put it in `details`, a `tpacket_auxdata`.
pub fn with_tag(frame: &[u8], details: &[u8]) -> Vec<u8> {
    let is_tagged = details
        .first_chunk()
        .is_some_and(|status| u32::from_le_bytes(*status) & TP_STATUS_VLAN_VALID != 0);
    match (frame.split_at_checked(ADDRESS_BYTES), details.get(16..20)) {
        (Some((addresses, rest)), Some(&[tag_low, tag_high, kind_low, kind_high])) if is_tagged => {
            [addresses, &[kind_high, kind_low, tag_high, tag_low], rest].concat()
        }
        _ => frame.into(),
    }
}
