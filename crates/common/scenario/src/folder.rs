//! The folder of a scenario, and the files that it names there.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::path::{Path, PathBuf};

use vtsim_formats::{Flaw, MAX_TEXT_MIB, read_text};

use crate::document::{Table, Value};
use crate::error::{Mistake, ScenarioError};

/// Of all the files together. One that is named twice counts twice.
const MAX_MIB: usize = 256;

pub fn read_file(path: &Path) -> Result<String, String> {
    read_text(File::open(path), MAX_TEXT_MIB)
}

pub struct Folder {
    path: PathBuf,
    read_bytes: Cell<usize>,
    read_files: RefCell<Vec<PathBuf>>,
}

impl Folder {
    pub fn of(scenario: &Path) -> Self {
        Self {
            path: scenario.parent().unwrap_or(Path::new("")).into(),
            read_bytes: Cell::new(0),
            read_files: RefCell::default(),
        }
    }

    /// The scenario's own, unless its key `folder` names another.
    pub fn named_in(top: &Table, scenario: &Path) -> Result<Self, Mistake> {
        let mut folder = Self::of(scenario);
        if let Some(value) = top.get("folder") {
            folder.path.push(value.text()?);
            if !folder.join(".").is_dir() {
                return Err(value.wrong("is no folder on this machine"));
            }
        }
        Ok(folder)
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Those that [`Folder::read`] has read.
    pub fn take_read_files(&self) -> Vec<PathBuf> {
        self.read_files.take()
    }

    pub fn read<T>(
        &self,
        name: Value,
        parse: impl FnOnce(&str) -> Result<T, Flaw>,
    ) -> Result<T, Mistake> {
        let file = self.join(name.text()?);
        let text = read_file(&file)
            .map_err(|cause| name.mistake(format!("{}: {cause}", file.display())))?;
        self.read_files.borrow_mut().push(file.clone());
        self.read_bytes.update(|bytes| bytes + text.len());
        if self.read_bytes.get() > MAX_MIB << 20 {
            return Err(name.wrong(format!(
                "brings the scenario's files over the limit of {MAX_MIB} MiB"
            )));
        }
        parse(&text).map_err(|Flaw { line, cause }| {
            Mistake::Elsewhere(ScenarioError {
                file,
                line: Some(line),
                cause,
            })
        })
    }
}
