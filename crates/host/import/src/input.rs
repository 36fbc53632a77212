//! Reads files, and keeps one import within its limits.
//!
//! A small file can ask for any amount of work, through aliases, `extends`, `include` and
//! variables. So whatever makes or copies a value spends from one budget.

use std::cell::Cell;
use std::fs::File;
use std::path::Path;

use vtsim_formats::{MAX_TEXT_MIB as MAX_GRAPH_MIB, read_text};

use crate::place::{Place, Result};

/// Of YAML, XML, variables in defaults, `extends` and `include`.
pub const MAX_DEPTH: usize = 50;
const MAX_FILE_MIB: u64 = 8;
const MAX_FILES: usize = 2000;
pub const MAX_VALUES: usize = 500_000;
const MAX_TEXT_MIB: usize = 32;

#[derive(Default)]
pub struct Input {
    files: Cell<usize>,
    values: Cell<usize>,
    text_bytes: Cell<usize>,
}

impl Input {
    pub fn read(&self, file: &Path) -> std::result::Result<String, String> {
        self.files.update(|files| files + 1);
        if self.files.get() > MAX_FILES {
            return Err(format!("over {MAX_FILES} files have been read"));
        }
        read_text(File::open(file), MAX_FILE_MIB)
    }

    /// Reads a file that the input names at `place`.
    pub fn read_named(&self, file: &Path, place: &Place) -> Result<String> {
        // A device or a pipe might never end.
        let text = match file.exists() && !file.is_file() && file != Path::new("/dev/null") {
            true => Err("it is not a plain file".into()),
            false => self.read(file),
        };
        let text = text.map_err(|cause| place.error(format!("{}: {cause}", file.display())))?;
        self.spend(0, text.len(), place)?;
        Ok(text)
    }

    /// Reads a graph, which may be as large as a scenario allows.
    pub fn read_graph(&self, file: &Path, place: &Place) -> Result<String> {
        let text = match file.exists() && !file.is_file() {
            true => Err("it is not a plain file".into()),
            false => read_text(File::open(file), MAX_GRAPH_MIB),
        };
        text.map_err(|cause| place.error(format!("{}: {cause}", file.display())))
    }

    /// If `work` fails, what it has spent is given back.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (values, text_bytes) = (self.values.get(), self.text_bytes.get());
        work().inspect_err(|_| {
            self.values.set(values);
            self.text_bytes.set(text_bytes);
        })
    }

    pub fn spend(&self, values: usize, text_bytes: usize, place: &Place) -> Result<()> {
        self.values.update(|spent| spent + values);
        self.text_bytes.update(|spent| spent + text_bytes);
        let limit = if self.values.get() > MAX_VALUES {
            format!("{MAX_VALUES} values")
        } else if self.text_bytes.get() > MAX_TEXT_MIB << 20 {
            format!("{MAX_TEXT_MIB} MiB of text")
        } else {
            return Ok(());
        };
        Err(place.error(format!("the input expands to over the limit of {limit}")))
    }
}
