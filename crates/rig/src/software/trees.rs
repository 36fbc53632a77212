//! Copies folders and tar files into an image.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use tar::EntryType;

use crate::archive::{Archive, Content, Entry};
use crate::error::{AtPath, RigError};

/// All of it goes into Dom0's initramfs, whose format ends at 4 GiB.
const MAX_ROOT_MIB: u64 = 2048;

/// Puts the file or folder `source` at `path`, except for what has one of the `skipped` names.
pub fn add_tree(
    archive: &mut Archive,
    path: &Path,
    source: &Path,
    skipped: &[&str],
) -> Result<(), RigError> {
    walk(source, skipped, |inside, _, entry| {
        archive.add(
            path.components()
                .chain(inside.components())
                .collect::<std::path::PathBuf>(),
            entry,
        )
    })
}

fn walk(
    source: &Path,
    skipped: &[&str],
    mut add: impl FnMut(&Path, &Path, Entry),
) -> Result<(), RigError> {
    let root = fs::canonicalize(source).at("read", source)?;
    let files = walkdir::WalkDir::new(&root).into_iter();
    for file in files.filter_entry(|file| !skipped.iter().any(|name| file.file_name() == *name)) {
        let file = file.at("list", source)?;
        if let Some(entry) = Entry::from_host(file.path())? {
            add(
                file.path()
                    .strip_prefix(&root)
                    .expect("the walk stays inside"),
                file.path(),
                entry,
            );
        }
    }
    Ok(())
}

/// A folder, or a tar that may be compressed. Owners and times are kept; devices are not.
pub fn read_root(source: &Path) -> Result<Archive, RigError> {
    let mut archive = Archive::default();
    if !source.is_dir() {
        let result = vtsim_formats::open(source).and_then(|tar| read_tar(tar, &mut archive));
        result.map_err(|error| {
            RigError::BadInput(format!(
                "{} is neither a folder nor a readable tar: {}",
                source.display(),
                error.to_string().escape_debug()
            ))
        })?;
    } else {
        // Whoever made the folder stands for root.
        let maker = fs::metadata(source).at("read", source)?;
        walk(source, &[], |inside, file, mut entry| {
            if let Ok(metadata) = fs::symlink_metadata(file) {
                entry.owner = if metadata.uid() == maker.uid() {
                    (0, 0)
                } else {
                    (metadata.uid(), metadata.gid())
                };
                entry.modified = metadata.mtime().try_into().unwrap_or(0);
            }
            archive.add(inside, entry);
        })?;
    }
    if archive.has("/manifest.json") && !archive.has("/etc") {
        return Err(RigError::BadInput(format!(
            "{} is an image in layers, as `docker save` writes; use `docker export`",
            source.display()
        )));
    }
    Ok(archive)
}

fn read_tar(tar: impl Read, archive: &mut Archive) -> io::Result<()> {
    let mut room = MAX_ROOT_MIB << 20;
    for member in tar::Archive::new(tar).entries()? {
        let mut member = member?;
        room = room
            .checked_sub(member.size().saturating_add(512))
            .ok_or_else(|| {
                io::Error::other(format!("it is over the limit of {MAX_ROOT_MIB} MiB"))
            })?;
        let (header, target) = (
            member.header().clone(),
            member.link_name()?.unwrap_or_default().into_owned(),
        );
        let content = match header.entry_type() {
            EntryType::Directory => Content::Folder,
            EntryType::Symlink => Content::Link(target),
            EntryType::Link => Content::Link(Path::new("/").join(target)),
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let mut bytes = Vec::new();
                if member.read_to_end(&mut bytes)? as u64 != member.size() {
                    return Err(io::Error::other("it is cut off"));
                }
                Content::Bytes(bytes.into())
            }
            _ => continue,
        };
        let small = |number: io::Result<u64>| {
            number
                .ok()
                .and_then(|number| number.try_into().ok())
                .unwrap_or(0)
        };
        let entry = Entry {
            content,
            mode: header.mode()? & 0o7777,
            owner: (small(header.uid()), small(header.gid())),
            modified: small(header.mtime()),
        };
        archive.add(member.path()?, entry);
    }
    Ok(())
}
