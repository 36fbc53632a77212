//! A new file beside the scenario, which that names.

use std::path::{Path, PathBuf};

pub struct SideFile {
    pub path: PathBuf,
    pub text: String,
}

impl SideFile {
    /// For `lab.toml` it is `lab.PART.ENDING`, with a number before the ending if that is taken.
    pub(crate) fn new(scenario: &Path, part: &str, ending: &str, text: String) -> Self {
        let stem = scenario.file_stem().unwrap_or_default().display();
        let mut path = scenario.with_file_name(format!("{stem}.{part}.{ending}"));
        let mut number = 1;
        while path.symlink_metadata().is_ok() {
            number += 1;
            path.set_file_name(format!("{stem}.{part}.{number}.{ending}"));
        }
        Self { path, text }
    }

    pub(crate) fn name(&self) -> String {
        let name = self.path.file_name().unwrap_or_default();
        name.display().to_string()
    }
}
