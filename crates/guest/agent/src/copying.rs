//! Copies a folder onto a new disk, with its owners, modes, times, hard links and extended attributes.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt, lchown, symlink};
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;
use walkdir::WalkDir;

const CHUNK_BYTES: usize = 64 << 10;

/// `target` is an empty folder.
pub fn copy_tree(source: &Path, target: &Path) -> Result<()> {
    let source = fs::canonicalize(source)?;
    let mut first_names: BTreeMap<u64, PathBuf> = BTreeMap::new();
    let mut copied = Vec::new();
    for entry in WalkDir::new(&source).sort_by_file_name() {
        let entry = entry?;
        let (from, metadata) = (entry.path(), fs::symlink_metadata(entry.path())?);
        let to = target.join(from.strip_prefix(&source)?);
        if metadata.is_dir() {
            fs::create_dir_all(&to)?;
        } else if metadata.is_symlink() {
            symlink(fs::read_link(from)?, &to)?;
        } else {
            match first_names.entry(metadata.ino()) {
                Entry::Occupied(first) => fs::hard_link(first.get(), &to)?,
                Entry::Vacant(first) => {
                    copy_file(from, &to)?;
                    first.insert(to.clone());
                }
            }
        }
        copied.push((entry.into_path(), to, metadata));
    }
    // Last, because a new file changes its folder's time, and takes on its folder's ACL.
    let mut all = copied.iter();
    all.try_for_each(|(from, to, metadata)| copy_attributes(from, to, metadata))
}

/// Long runs of zeros become holes, so that a sparse file fits where it did.
fn copy_file(from: &Path, to: &Path) -> Result<()> {
    let (from, to) = (File::open(from)?, File::create(to)?);
    let (mut chunk, mut offset) = (Vec::with_capacity(CHUNK_BYTES), 0);
    while (&from).take(CHUNK_BYTES as u64).read_to_end(&mut chunk)? > 0 {
        if chunk != [0; CHUNK_BYTES] {
            to.write_all_at(&chunk, offset)?;
        }
        offset += chunk.len() as u64;
        chunk.clear();
    }
    Ok(to.set_len(offset)?)
}

/// A change of owner clears the set-user-ID bit and the capabilities, so it comes first.
fn copy_attributes(from: &Path, to: &Path, metadata: &Metadata) -> Result<()> {
    lchown(to, Some(metadata.uid()), Some(metadata.gid()))?;
    if !metadata.is_symlink() {
        fs::set_permissions(to, metadata.permissions())?;
    }
    for name in xattr::list(from).into_iter().flatten() {
        xattr::set(to, &name, &xattr::get(from, &name)?.unwrap_or_default())?;
    }
    set_modified(to, (metadata.mtime(), metadata.mtime_nsec()))
}

pub fn set_modified(path: &Path, (seconds, nanos): (i64, i64)) -> Result<()> {
    let time = TimeSpec::new(seconds, nanos);
    let flags = UtimensatFlags::NoFollowSymlink;
    Ok(utimensat(AT_FDCWD, path, &time, &time, flags)?)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_copy_keeps_links_modes_times_and_holes() {
        let [source, target] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let (from, to) = (
            |name| source.path().join(name),
            |name| target.path().join(name),
        );
        let mut bytes = vec![0; 64 * CHUNK_BYTES];
        bytes[CHUNK_BYTES + 1] = 7;
        fs::create_dir(from("folder")).unwrap();
        fs::write(from("folder/file"), &bytes).unwrap();
        fs::set_permissions(from("folder/file"), PermissionsExt::from_mode(0o4750)).unwrap();
        fs::hard_link(from("folder/file"), from("same")).unwrap();
        symlink("nowhere", from("link")).unwrap();
        set_modified(&from("folder"), (1_000_000, 0)).unwrap();

        copy_tree(source.path(), target.path()).unwrap();
        let [folder, file, same] =
            ["folder", "folder/file", "same"].map(|name| to(name).metadata().unwrap());
        assert!(fs::read(to("same")).unwrap() == bytes);
        assert!(file.blocks() * 512 < file.len(), "zeros take no room");
        assert_eq!((file.ino(), file.mode()), (same.ino(), 0o104_750));
        assert_eq!(folder.mtime(), 1_000_000);
        assert_eq!(fs::read_link(to("link")).unwrap(), Path::new("nowhere"));
    }
}
