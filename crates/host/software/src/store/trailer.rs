//! Ends a file of data with its index, and finds the index again.
//!
//! After the data come the index, its offset, a time, the key, and a checksum of those four.
//! Checking the data would mean reading it. Instead the file gets that time, which is in the past,
//! as its time of modification, so any later write to it shows.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use serde::de::DeserializeOwned;
use vtsim_rig::HEX_DIGITS;

use super::data::DataFile;
use super::index::{self, Unpacked};
use crate::error::SoftwareError;
use crate::limits::MAX_METADATA_MIB;

const TRAILER_BYTES: usize = 2 * size_of::<u64>() + HEX_DIGITS + blake3::OUT_LEN;
/// The records add less to the names and attributes than this allows.
const MAX_INDEX_BYTES: u64 = (2 * MAX_METADATA_MIB) << 20;
/// Some file systems keep only even seconds.
const TIME_STEP_SECONDS: u64 = 2;

pub fn write(
    key: &str,
    data: DataFile,
    unpacked: &Unpacked<impl Serialize>,
) -> Result<Arc<File>, SoftwareError> {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let seconds = (now / TIME_STEP_SECONDS).saturating_sub(1) * TIME_STEP_SECONDS;
    let mut tail = index::encode(unpacked);
    tail.extend(data.length().to_le_bytes());
    tail.extend(seconds.to_le_bytes());
    tail.extend(key.as_bytes());
    let checksum = blake3::hash(&tail);
    tail.extend(checksum.as_bytes());
    let file = data.finish(&tail)?;
    // Where this fails, the next run unpacks the image again.
    file.set_modified(UNIX_EPOCH + Duration::from_secs(seconds))
        .ok();
    Ok(file)
}

/// The key of the source that was unpacked into `file`, which is a slice's. It stands for the file's
/// data in other keys, and is the same on every run.
pub fn key_of(file: &File) -> Option<String> {
    String::from_utf8(Trailer::of(file)?.key.into()).ok()
}

/// Whether nothing has written to `file` since [`write()`].
pub fn is_untouched(file: &File) -> bool {
    let found = Trailer::of(file).zip(file.metadata().ok());
    found.is_some_and(|(trailer, file)| trailer.seconds.cast_signed() == file.mtime())
}

/// None if the index is damaged or the file is cut off.
pub fn read<T: DeserializeOwned>(file: &Arc<File>) -> Option<Unpacked<T>> {
    let trailer = Trailer::of(file)?;
    let tail_bytes = file
        .metadata()
        .ok()?
        .len()
        .checked_sub(trailer.data_bytes)?;
    if tail_bytes > MAX_INDEX_BYTES {
        return None;
    }
    let mut tail = vec![0; tail_bytes.try_into().ok()?];
    file.read_exact_at(&mut tail, trailer.data_bytes).ok()?;
    let (summed, checksum) = tail.split_last_chunk::<{ blake3::OUT_LEN }>()?;
    if blake3::hash(summed) != *checksum {
        return None;
    }
    let (index, _) = tail.split_last_chunk::<TRAILER_BYTES>()?;
    index::decode(index, file, trailer.data_bytes)
}

struct Trailer {
    data_bytes: u64,
    seconds: u64,
    key: [u8; HEX_DIGITS],
}

impl Trailer {
    fn of(file: &File) -> Option<Self> {
        let offset = file
            .metadata()
            .ok()?
            .len()
            .checked_sub(TRAILER_BYTES as u64)?;
        let mut numbers = [[0; size_of::<u64>()]; 2];
        file.read_exact_at(numbers.as_flattened_mut(), offset)
            .ok()?;
        let [data_bytes, seconds] = numbers.map(u64::from_le_bytes);
        let mut key = [0; HEX_DIGITS];
        file.read_exact_at(&mut key, offset + size_of_val(&numbers) as u64)
            .ok()?;
        Some(Self {
            data_bytes,
            seconds,
            key,
        })
    }
}
