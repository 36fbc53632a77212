//! Copies folders into an image. Hard links are kept within each, and so are extended attributes.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use vtsim_rig::AtPath;

use crate::archive::{Archive, Content, Entry, HardLinks};
use crate::error::SoftwareError;
use crate::own_results::{OwnOutput, is_folder_of_results};
use crate::xattrs;

/// Puts the file or folder `source` at `path`.
pub fn add_tree(archive: &mut Archive, path: &Path, source: &Path) -> Result<(), SoftwareError> {
    walk(
        source,
        |_| true,
        |inside, _, entry| archive.add(join(path, inside), entry),
    )
}

/// Puts the software at `root` in the same place, with what `is_wanted` by its path in there.
/// Returns its shared objects.
pub fn add_installed(
    archive: &mut Archive,
    root: &Path,
    is_wanted: impl Fn(&Path) -> bool,
) -> Result<Vec<PathBuf>, SoftwareError> {
    let mut modules = Vec::new();
    let is_wanted = |inside: &Path| is_wanted(inside) && !is_optimized_bytecode(inside);
    walk(root, is_wanted, |inside, metadata, mut entry| {
        let path = join(root, inside);
        keep_date_of_source(&mut entry, &path, metadata);
        if metadata.is_file()
            && path
                .extension()
                .is_some_and(|it| it == "so" || it == "node")
        {
            modules.push(path.clone());
        }
        archive.add(path, entry);
    })?;
    Ok(modules)
}

/// None if the folder cannot be read.
pub fn children(folder: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

/// With no slash at the end if `inside` is empty.
fn join(path: &Path, inside: &Path) -> PathBuf {
    path.components().chain(inside.components()).collect()
}

/// Python trusts a compiled module only if its source has the date that it had then.
pub fn keep_date_of_source(entry: &mut Entry, path: &Path, metadata: &Metadata) {
    if path.extension() == Some("py".as_ref()) {
        entry.modified = metadata.mtime().try_into().unwrap_or(0);
    }
}

/// Only `python -O` reads those.
pub fn is_optimized_bytecode(path: &Path) -> bool {
    let name = path.to_string_lossy();
    name.ends_with(".opt-1.pyc") || name.ends_with(".opt-2.pyc")
}

/// Makes the folders of `path` lead where they do on the host.
pub fn add_links_on_the_way(archive: &mut Archive, path: &Path) {
    let mut way = PathBuf::new();
    for part in path.parent().into_iter().flatten() {
        way.push(part);
        if let (true, Ok(target)) = (way.is_symlink(), fs::canonicalize(&way)) {
            archive.add_missing(&way, Content::Link(target));
        }
    }
}

/// Owners and times are kept. Whoever made the folder stands for root.
pub fn read_root(source: &Path) -> Result<Archive, SoftwareError> {
    let mut archive = Archive::default();
    let maker = fs::metadata(source).at("read", source)?.uid();
    walk(
        source,
        |_| true,
        |inside, metadata, mut entry| {
            if metadata.uid() != maker {
                entry.owner = (metadata.uid(), metadata.gid());
            }
            entry.modified = metadata.mtime().try_into().unwrap_or(0);
            archive.add(inside, entry);
        },
    )?;
    Ok(archive)
}

fn walk(
    source: &Path,
    is_wanted: impl Fn(&Path) -> bool,
    mut add: impl FnMut(&Path, &Metadata, Entry),
) -> Result<(), SoftwareError> {
    let root = fs::canonicalize(source).at("read", source)?;
    let mut hard_links = HardLinks::default();
    let files = walkdir::WalkDir::new(&root).into_iter();
    let is_wanted = |file: &walkdir::DirEntry| {
        let is_inner_folder = file.depth() > 0 && file.file_type().is_dir();
        file.path().strip_prefix(&root).is_ok_and(&is_wanted)
            && !(is_inner_folder && is_folder_of_results(file.path()))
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
