//! The Internet checksum of RFC 1071. Sums are taken in wide words, and little-endian, which
//! only swaps the result's bytes.

/// A sum that is yet to be folded. No frame has enough bytes to overflow it.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    /// The bytes must start at an even place in what the checksum covers.
    pub fn with(self, bytes: &[u8]) -> Self {
        // Carries are slow under emulation. With the words' upper halves summed apart, what their
        // wrapping sum has lost can be made up at the end.
        let add = |(whole, upper): (u64, u64), word: &[u8; 8]| {
            let word = u64::from_le_bytes(*word);
            (whole.wrapping_add(word), upper + (word >> 32))
        };
        let (blocks, rest) = bytes.as_chunks::<128>();
        let sums = blocks.iter().fold((0, 0), |sums, block| {
            block.as_chunks().0.iter().fold(sums, add)
        });
        let (words, rest) = rest.as_chunks();
        let (whole, upper) = words.iter().fold(sums, add);
        let last = rest
            .iter()
            .rev()
            .fold(0, |word, &byte| word << 8 | u64::from(byte));
        let lower = whole.wrapping_sub(upper << 32) + (last & 0xffff_ffff);
        Self(self.0 + lower + upper + (last >> 32))
    }

    /// Whether bytes that include their checksum add up.
    pub fn is_right(self) -> bool {
        self.folded() == u16::MAX
    }

    /// For bytes whose field was zero.
    pub fn checksum(self) -> [u8; 2] {
        (!self.folded()).to_le_bytes()
    }

    fn folded(self) -> u16 {
        let mut sum = self.0;
        loop {
            match u16::try_from(sum) {
                Ok(sum) => return sum,
                Err(_) => sum = (sum & 0xffff) + (sum >> 16),
            }
        }
    }
}
