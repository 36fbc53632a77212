//! Errors that point at a line, and suggestions for misspelt words.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub struct ScenarioError {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl ScenarioError {
    pub(crate) fn in_file(file: &Path, cause: String) -> Self {
        Self {
            file: file.into(),
            line: None,
            cause,
        }
    }
}

impl fmt::Display for ScenarioError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(formatter, "{}{line}: {}", self.file.display(), self.cause)
    }
}

/// An error at a byte offset of the text.
#[derive(Debug)]
pub struct Mistake {
    pub offset: usize,
    pub cause: String,
}

impl Mistake {
    pub fn locate(self, file: &Path, text: &str) -> ScenarioError {
        let breaks = text.bytes().take(self.offset).filter(|&byte| byte == b'\n');
        ScenarioError {
            line: Some(breaks.count() + 1),
            ..ScenarioError::in_file(file, self.cause)
        }
    }
}

/// `; did you mean "…"?` if one of `known` is close to `word`, or nothing.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let distance = |other: &str| strsim::damerau_levenshtein(&word, &other.to_lowercase());
    known
        .into_iter()
        .map(|other| (distance(other), other))
        .min()
        .filter(|(distance, _)| *distance <= 1.max(word.len() / 3))
        .map(|(_, other)| format!("; did you mean \"{other}\"?"))
        .unwrap_or_default()
}
