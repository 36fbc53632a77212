//! The kernel's `virtio_net_hdr`, which says what offloads have left undone of a frame.

/// It comes before each frame once a packet socket has the option.
pub const OFFLOAD_HEADER_BYTES: usize = 10;
pub const PACKET_VNET_HDR: i32 = 15;

const NEEDS_CHECKSUM: u8 = 1;

/// Whether the packet stands for several frames, and is yet to be cut into them.
pub fn is_unsegmented(packet: &[u8]) -> bool {
    packet.get(1).is_some_and(|&kind| kind != 0)
}

/// Fills in a checksum that was left to the card, and returns the frame without the header.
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
}
