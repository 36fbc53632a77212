//! Copies folders into an image. Hard links are kept within each, and so are extended attributes.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use vtsim_rig::AtPath;

use crate::archive::{Archive, Entry, HardLinks};
use crate::error::SoftwareError;
use crate::own_results::{OwnOutput, is_folder_of_results};
use crate::xattrs;

/// Puts the file or folder `source` at `path`, except for what has one of the `skipped` names.
pub fn add_tree(
    archive: &mut Archive,
    path: &Path,
    source: &Path,
    skipped: &[&str],
) -> Result<(), SoftwareError> {
    walk(source, skipped, |inside, _, entry| {
        let path: PathBuf = path.components().chain(inside.components()).collect();
        archive.add(path, entry);
    })
}

/// Owners and times are kept. Whoever made the folder stands for root.
pub fn read_root(source: &Path) -> Result<Archive, SoftwareError> {
    let mut archive = Archive::default();
    let maker = fs::metadata(source).at("read", source)?.uid();
    walk(source, &[], |inside, metadata, mut entry| {
        if metadata.uid() != maker {
            entry.owner = (metadata.uid(), metadata.gid());
        }
        entry.modified = metadata.mtime().try_into().unwrap_or(0);
        archive.add(inside, entry);
    })?;
    Ok(archive)
}

fn walk(
    source: &Path,
    skipped: &[&str],
    mut add: impl FnMut(&Path, &Metadata, Entry),
) -> Result<(), SoftwareError> {
    let root = fs::canonicalize(source).at("read", source)?;
    let mut hard_links = HardLinks::default();
    let files = walkdir::WalkDir::new(&root).into_iter();
    let is_wanted = |file: &walkdir::DirEntry| {
        let is_inner_folder = file.depth() > 0 && file.file_type().is_dir();
        !(skipped.iter().any(|name| file.file_name() == *name)
            || is_inner_folder && is_folder_of_results(file.path()))
    };
    let own_output = OwnOutput::find();
    for file in files.filter_entry(is_wanted) {
        let file = file.at("list", source)?;
        let path = file.path();
        let metadata = fs::symlink_metadata(path).at("read", path)?;
        if file.depth() > 0 && own_output.includes(&metadata) {
            continue;
        }
        if let Some(mut entry) = Entry::from_host(path, &metadata, &mut hard_links)? {
            entry.xattrs = xattrs::of_host_file(path)?;
            let inside = path.strip_prefix(&root).expect("the walk stays inside");
            add(inside, &metadata, entry);
        }
    }
    Ok(())
}
