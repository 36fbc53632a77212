//! How long the files that a run only adds to were at each checkpoint.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use vtsim_results::RunError;
use vtsim_undo::{Held, Number, Rewind, UndoLog};

use crate::claim::remove;

#[derive(Default)]
pub struct Lengths {
    /// None is for a file or a folder that was not there.
    earlier: UndoLog<PathBuf, Option<u64>>,
    watched: Vec<PathBuf>,
}

/// Its writes go to the end, even after it has been cut back.
pub fn open_to_append(path: &Path) -> io::Result<File> {
    File::options().append(true).open(path)
}

impl Lengths {
    /// For a file that grows without a [`Lengths::note`]. It must be flushed at each checkpoint.
    pub fn watch(&mut self, path: &Path) {
        self.watched.push(path.into());
    }

    fn note_watched(&mut self) -> Result<(), RunError> {
        let mut watched = self.watched.clone().into_iter();
        watched.try_for_each(|path| self.note(&path).map_err(RunError::writing(&path)))
    }

    /// Call it before a file grows, and before a file or a folder is made.
    pub fn note(&mut self, path: &Path) -> io::Result<()> {
        let path = path.to_owned();
        if self.earlier.needs(&path) {
            let length = match path.metadata() {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                metadata => Some(metadata?.len()),
            };
            self.earlier.note(path, || length);
        }
        Ok(())
    }

    /// The file is not kept open, since a run may have several for each of thousands of nodes.
    pub fn append(&mut self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        self.note(path)?;
        open_to_append(path)?.write_all(bytes)
    }
}

impl Rewind for Lengths {
    type Error = RunError;

    fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
        self.earlier.checkpoint(number);
        self.note_watched()
    }

    fn rewind(&mut self, number: Number) -> Result<(), RunError> {
        for (path, length) in self.earlier.rewind(number) {
            let undone = match length {
                Some(length) => open_to_append(&path).and_then(|file| file.set_len(length)),
                None => remove(&path),
            };
            undone.map_err(RunError::writing(&path))?;
        }
        self.note_watched()
    }

    fn forget(&mut self, number: Number) -> Result<(), RunError> {
        self.earlier.forget(number);
        Ok(())
    }

    fn held(&self) -> Held {
        // A path takes about as much again as its entry.
        Held::in_memory(2 * self.earlier.memory_bytes())
    }
}
