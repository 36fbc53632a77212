//! Notices that a file of the user's has changed between the runs of a sweep or a search.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use vtsim_plan::{ContainerSource, Image, Kernel, Scenario};

use crate::archive::Content;
use crate::error::SoftwareError;
use crate::software::Software;

/// A file's inode, its length and its time. None if it is gone.
type Version = Option<(u64, u64, i64, i64)>;

#[derive(Default)]
pub struct FileVersions {
    images: BTreeSet<Image>,
    files: BTreeMap<PathBuf, Version>,
}

/// A folder's own time moves with vtctl's results, so only its files count.
fn version_of(path: &Path) -> Version {
    let file = path.metadata().ok().filter(|it| it.is_file())?;
    Some((file.ino(), file.len(), file.mtime(), file.mtime_nsec()))
}

impl FileVersions {
    /// Notes the files that the scenario reads, as they are now.
    pub fn add(&mut self, scenario: &Scenario) -> Result<(), SoftwareError> {
        let mut paths = scenario.inputs.clone();
        for image in &scenario.images {
            if self.images.insert(image.clone()) {
                paths.extend(files_of(image)?);
            }
        }
        for path in paths {
            self.files
                .entry(path)
                .or_insert_with_key(|path| version_of(path));
        }
        Ok(())
    }

    pub fn first_changed(&self) -> Option<&Path> {
        let mut files = self.files.iter();
        let (path, _) = files.find(|(path, version)| version_of(path) != **version)?;
        Some(path)
    }
}

fn files_of(image: &Image) -> Result<Vec<PathBuf>, SoftwareError> {
    let mut paths = image.programs.clone();
    paths.extend(image.rootfs.clone());
    if let Some(ContainerSource::Path(path)) = &image.container {
        paths.extend([path.clone(), path.join("index.json")]);
    }
    if let Some(Kernel::File(path)) = &image.kernel {
        paths.push(path.clone());
    }
    let software = Software::read(image)?;
    for archive in (software.rootfs.iter()).chain([&software.programs, &software.files]) {
        for (_, entry) in archive.entries() {
            if let Content::Copy(file) = &entry.content {
                paths.push(file.path.clone());
            }
        }
    }
    Ok(paths)
}
