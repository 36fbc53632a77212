//! Random streams, each named after what draws from it, so that adding one changes no other.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Most links never draw, so the generator is made on first use.
#[derive(Clone)]
pub struct Stream {
    seed: u64,
    name_hash: u64,
    generator: Option<Box<ChaCha8Rng>>,
}

/// The first number of the stream of that name.
pub fn draw_named(seed: u64, parts: &[&str]) -> u64 {
    Stream::named(seed, parts).generator().random()
}

/// FNV-1a, which unlike the standard library's hash is the same in every release.
pub fn stable_hash(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}

impl Stream {
    pub fn named(seed: u64, parts: &[&str]) -> Self {
        let bytes = parts.iter().flat_map(|part| part.bytes().chain([0]));
        Self {
            seed,
            name_hash: stable_hash(bytes),
            generator: None,
        }
    }

    pub fn reseed(&mut self, seed: u64) {
        self.seed = seed;
        self.generator = None;
    }

    pub fn generator(&mut self) -> &mut ChaCha8Rng {
        self.generator.get_or_insert_with(|| {
            let mut generator = ChaCha8Rng::seed_from_u64(self.seed);
            generator.set_stream(self.name_hash);
            generator.into()
        })
    }

    /// How many words it has drawn. None if it has drawn none.
    pub fn position(&self) -> Option<u64> {
        self.generator.as_ref()?.get_word_pos().try_into().ok()
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.generator().random::<f64>() < probability
    }
}
