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

#[cfg(test)]
mod tests {
    use super::*;

    /// Two bytes that are not summed, a checksum field, and then `data`.
    fn packet(flags: u8, data: &[u8]) -> Vec<u8> {
        let mut header = [0; OFFLOAD_HEADER_BYTES];
        header[0] = flags;
        header[6] = 2;
        [&header[..], &[0xaa, 0xbb, 0, 0], data].concat()
    }

    fn checksum(flags: u8, data: &[u8]) -> Vec<u8> {
        finish_checksum(&mut packet(flags, data)).unwrap()[2..4].to_vec()
    }

    #[test]
    fn a_checksum_is_filled_in_only_where_it_was_left_out() {
        // The numerical example of RFC 1071, whose sum is ddf2.
        let data = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(checksum(NEEDS_CHECKSUM, &data), [0x22, 0x0d]);
        assert_eq!(checksum(0, &data), [0, 0]);
        assert_eq!(checksum(NEEDS_CHECKSUM, &[0x01]), [0xfe, 0xff]);
        assert_eq!(checksum(NEEDS_CHECKSUM, &[0xff, 0xff]), [0xff, 0xff]);
    }

    #[test]
    fn a_checksum_outside_the_frame_is_refused() {
        let mut packet = packet(NEEDS_CHECKSUM, &[]);
        packet[8] = 1;
        assert_eq!(finish_checksum(&mut packet), None);
    }

    #[test]
    fn a_vlan_tag_goes_back_after_the_addresses() {
        let frame = [[7; ADDRESS_BYTES].as_slice(), &[0x08, 0x00]].concat();
        let mut details = [0; 20];
        details[16..].copy_from_slice(&[5, 0, 0x00, 0x81]);
        assert_eq!(with_tag(&frame, &details), frame);
        details[..4].copy_from_slice(&TP_STATUS_VLAN_VALID.to_le_bytes());
        let tagged = with_tag(&frame, &details);
        assert_eq!(tagged[ADDRESS_BYTES..], [0x81, 0x00, 0, 5, 0x08, 0x00]);
    }
}
