//! Takes a folder for new results. Only what an earlier user wrote there is ever removed, and only
//! once the new results have begun.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use vtsim_results::RunError;

/// Has the earlier results, for as long as they may be put back.
const EARLIER: &str = ".earlier";
/// Has them while they are being removed, so that no half of them is put back.
const DISCARDED: &str = ".discarded";

/// The folder is this process's while this lives. Dropping it puts back any earlier results.
pub struct Claim {
    path: PathBuf,
    results: &'static [&'static str],
    _lock: File,
}

/// A file or a folder, if there is one.
pub fn remove(path: &Path) -> io::Result<()> {
    let removed = match path.is_dir() {
        true => fs::remove_dir_all(path),
        false => fs::remove_file(path),
    };
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Takes these bits out of the mode of a file or a folder, if it has any of them.
pub fn withhold_permissions(path: &Path, withheld: u32) -> io::Result<()> {
    let mode = path.metadata()?.mode();
    if mode & withheld != 0 {
        fs::set_permissions(path, PermissionsExt::from_mode(mode & !withheld))?;
    }
    Ok(())
}

impl Claim {
    /// Takes a folder that is empty or has the `marker`, and sets aside the `results` that are
    /// there. The folder loses the `withheld` permissions.
    pub fn take(
        path: &Path,
        marker: &str,
        results: &'static [&'static str],
        withheld: u32,
    ) -> Result<Self, RunError> {
        let refuse = |cause: &str| {
            RunError::BadInput(format!(
                "{} {cause}; choose another with --out",
                path.display()
            ))
        };
        // The marker ends in the word for what uses the folder.
        let user = marker.rsplit('-').next().unwrap_or(marker);
        let unusable =
            |error: io::Error| refuse(&format!("cannot be the {user}'s folder ({error})"));
        fs::create_dir_all(path).map_err(unusable)?;
        let is_empty = fs::read_dir(path).map_err(unusable)?.next().is_none();
        if !is_empty && !path.join(marker).is_file() {
            return Err(refuse(&format!(
                "is not empty, and is not an earlier {user}'s folder"
            )));
        }
        let lock = File::create(path.join(marker)).map_err(unusable)?;
        lock.try_lock()
            .map_err(|_| refuse(&format!("belongs to a {user} that is still going")))?;
        withhold_permissions(path, withheld).map_err(unusable)?;
        let claim = Self {
            path: path.into(),
            results,
            _lock: lock,
        };
        // A process that was killed may have left either.
        let tidied = remove(&path.join(DISCARDED)).and_then(|()| claim.put_back());
        (tidied.and_then(|()| claim.set_aside())).map_err(RunError::writing(path))?;
        Ok(claim)
    }

    /// Where the earlier results are, if there are any. They may be moved from there.
    pub fn earlier(&self) -> Option<PathBuf> {
        Some(self.path.join(EARLIER)).filter(|folder| folder.is_dir())
    }

    pub fn discard_earlier(&self) -> Result<(), RunError> {
        let discarded = self.path.join(DISCARDED);
        let discard = |earlier| fs::rename(earlier, &discarded).and_then(|()| remove(&discarded));
        (self.earlier().map_or(Ok(()), discard)).map_err(RunError::writing(&self.path))
    }

    fn set_aside(&self) -> io::Result<()> {
        let earlier = self.path.join(EARLIER);
        for name in self.results {
            if self.path.join(name).symlink_metadata().is_ok() {
                fs::create_dir_all(&earlier)?;
                fs::rename(self.path.join(name), earlier.join(name))?;
            }
        }
        Ok(())
    }

    fn put_back(&self) -> io::Result<()> {
        let Some(earlier) = self.earlier() else {
            return Ok(());
        };
        for name in self.results {
            remove(&self.path.join(name))?;
            if earlier.join(name).symlink_metadata().is_ok() {
                fs::rename(earlier.join(name), self.path.join(name))?;
            }
        }
        remove(&earlier)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.put_back().ok();
    }
}
