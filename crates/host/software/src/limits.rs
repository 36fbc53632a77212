//! How much an image or a root tar may hold. These bound the disk, memory and time that it can take.

use std::fmt::Display;
use std::io;

/// Of all the layers together, once they are decompressed.
pub const MAX_GIB: u64 = 32;
/// An image may unpack to this much, plus [`MAX_GROWTH`] times its own size. So a small
/// decompression bomb is refused long before it reaches [`MAX_GIB`].
const FREE_GROWTH_GIB: u64 = 4;
/// Software compresses to no less than about a tenth.
const MAX_GROWTH: u64 = 100;
/// Of all the layers together. Folders, links and whiteouts count too.
pub const MAX_FILES: u64 = 1_000_000;
/// Paths, link targets and extended attributes, which stay in memory.
pub const MAX_METADATA_MIB: u64 = 256;
/// Docker stops at 125.
pub const MAX_LAYERS: usize = 256;
/// What registries take for a manifest.
pub const MAX_JSON_MIB: u64 = 4;
/// The long names, pax records and map of holes of one member of a tar.
pub const MAX_HEADER_MIB: u64 = 1;
/// As in Linux.
pub const MAX_NAME_BYTES: usize = 255;
/// As in Linux. It holds for a link's target too.
pub const MAX_PATH_BYTES: usize = 4095;

/// What may still be unpacked.
pub struct Room {
    pub bytes: u64,
    /// The bytes that the size of the source allows.
    pub growth_bytes: u64,
    pub files: u64,
    pub metadata_bytes: u64,
}

impl Default for Room {
    fn default() -> Self {
        Self {
            bytes: MAX_GIB << 30,
            growth_bytes: u64::MAX,
            files: MAX_FILES,
            metadata_bytes: MAX_METADATA_MIB << 20,
        }
    }
}

impl Room {
    pub fn for_image(stored_bytes: u64) -> Self {
        let growth_bytes = stored_bytes.saturating_mul(MAX_GROWTH);
        Self {
            growth_bytes: growth_bytes.saturating_add(FREE_GROWTH_GIB << 30),
            ..Self::default()
        }
    }

    pub fn take_bytes(&mut self, bytes: u64) -> io::Result<()> {
        take(&mut self.bytes, bytes, MAX_GIB, "GiB")?;
        let unit = format_args!("GiB plus {MAX_GROWTH} times the image's own size");
        take(&mut self.growth_bytes, bytes, FREE_GROWTH_GIB, unit)
    }

    pub fn take_file(&mut self) -> io::Result<()> {
        take(&mut self.files, 1, MAX_FILES, "files")
    }

    pub fn take_metadata(&mut self, bytes: usize) -> io::Result<()> {
        let unit = "MiB of names and extended attributes";
        take(
            &mut self.metadata_bytes,
            bytes as u64,
            MAX_METADATA_MIB,
            unit,
        )
    }
}

fn take(left: &mut u64, amount: u64, limit: u64, unit: impl Display) -> io::Result<()> {
    let too_much = || io::Error::other(format!("it is over the limit of {limit} {unit}"));
    *left = left.checked_sub(amount).ok_or_else(too_much)?;
    Ok(())
}
