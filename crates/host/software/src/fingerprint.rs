//! Hashes of a scenario's software, by which a later run can tell that it has been built again.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use vtsim_plan::{Fingerprint, Image, Kernel, Scenario};
use vtsim_rig::{AtPath, Builder, Key};

use crate::archive::{Content, Entry};
use crate::error::SoftwareError;
use crate::software::Software;

const PIECE_BYTES: u64 = 1 << 20;

/// It reads all of the software.
pub fn fingerprint(builder: &Builder, scenario: &Scenario) -> Result<Fingerprint, SoftwareError> {
    let mut software = BTreeMap::new();
    for (image, groups) in scenario.groups_by_image() {
        if *image != Image::default() {
            let hash = of_image(builder, image)?.to_hex();
            software.extend(
                groups
                    .iter()
                    .map(|group| (group.name.clone(), hash.clone())),
            );
        }
    }
    let rig = builder.parts()?.id()?;
    Ok(Fingerprint { rig, software })
}

fn of_image(builder: &Builder, image: &Image) -> Result<Key, SoftwareError> {
    let software = Software::read(image)?;
    let mut key = match &image.kernel {
        Some(Kernel::Debian) => Key::default().with_file(&builder.debian_kernel()?)?,
        Some(Kernel::File(file)) => Key::default().with_file(file)?,
        None => Key::default(),
    };
    let root = match &software.container {
        Some((_, digest)) => {
            key = key.with(digest);
            None
        }
        None => software.rootfs.as_ref(),
    };
    for archive in root
        .into_iter()
        .chain([&software.programs, &software.files])
    {
        for (path, entry) in archive.entries() {
            key = with_entry(key.with(path.as_os_str().as_bytes()), entry)?;
        }
    }
    Ok(key)
}

fn with_entry(key: Key, entry: &Entry) -> Result<Key, SoftwareError> {
    let mut key = key.with(format!("{:?}", (entry.mode, entry.owner, &entry.xattrs)));
    Ok(match &entry.content {
        Content::Folder | Content::Console => key,
        Content::Link(target) => key.with(target.as_os_str().as_bytes()),
        Content::Bytes(bytes) => key.with(bytes),
        Content::Copy(file) => key.with_file(&file.path)?,
        Content::Slice(slice) => {
            for piece in 0..slice.length.div_ceil(PIECE_BYTES) {
                let from = piece * PIECE_BYTES;
                let length = PIECE_BYTES.min(slice.length - from);
                let mut bytes = vec![0; length.try_into().unwrap_or_default()];
                let read = slice.file.read_exact_at(&mut bytes, slice.offset + from);
                read.at("read", Path::new("an unpacked image in the cache"))?;
                key = key.with(bytes);
            }
            key
        }
    })
}
