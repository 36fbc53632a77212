//! What a card's offloads have left undone of a frame.

pub const OFFLOAD_HEADER_BYTES: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;

/// The kernel's `virtio_net_hdr`. The default leaves nothing undone.
#[derive(Clone, Copy, Default)]
pub struct Offload(pub [u8; OFFLOAD_HEADER_BYTES]);

impl Offload {
    /// Whether the frame stands for several, and is yet to be cut into them.
    pub fn is_unsegmented(self) -> bool {
        self.0[1] != 0
    }

    /// Fills in a checksum that was left to the card. None if its place is outside the frame.
    pub fn finish_checksum(self, frame: &mut [u8]) -> Option<()> {
        let [start, offset] =
            [6, 8].map(|at| usize::from(u16::from_le_bytes([self.0[at], self.0[at + 1]])));
        if self.0[0] & NEEDS_CHECKSUM != 0 {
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
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two bytes that are not summed, a checksum field, and then `data`.
    fn checksum(flags: u8, data: &[u8]) -> Vec<u8> {
        let mut frame = [&[0xaa, 0xbb, 0, 0], data].concat();
        let offload = Offload([flags, 0, 0, 0, 0, 0, 2, 0, 0, 0]);
        offload.finish_checksum(&mut frame).unwrap();
        frame[2..4].to_vec()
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
        let offload = Offload([NEEDS_CHECKSUM, 0, 0, 0, 0, 0, 2, 0, 1, 0]);
        assert_eq!(offload.finish_checksum(&mut [0; 4]), None);
    }
}
