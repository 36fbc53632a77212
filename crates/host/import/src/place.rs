//! Where something stands in the input, and the errors and notes that point there.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// A message may quote the input, which may be of any length.
const MAX_MESSAGE_CHARS: usize = 500;

pub type Result<T> = std::result::Result<T, ImportError>;

#[derive(Debug)]
pub struct Source {
    pub file: PathBuf,
    /// What the paths in the file are relative to.
    pub folder: PathBuf,
}

impl Source {
    pub fn new(file: &Path) -> Rc<Self> {
        Self::with_folder(file, file.parent().unwrap_or(Path::new("")))
    }

    pub fn with_folder(file: &Path, folder: &Path) -> Rc<Self> {
        Rc::new(Self {
            file: file.into(),
            folder: folder.into(),
        })
    }
}

#[derive(Clone, Debug)]
pub struct Place {
    pub source: Rc<Source>,
    /// From 1.
    pub line: usize,
}

impl Place {
    pub fn new(source: &Rc<Source>, line: usize) -> Self {
        Self {
            source: source.clone(),
            line,
        }
    }

    /// The file that `path` means when it is written here.
    pub fn resolve(&self, path: &str) -> PathBuf {
        let path = self
            .source
            .folder
            .join(path.strip_prefix("./").unwrap_or(path));
        match path.as_os_str().is_empty() {
            true => ".".into(),
            false => path,
        }
    }

    pub fn error(&self, cause: impl Display) -> ImportError {
        ImportError {
            file: self.source.file.clone(),
            line: Some(self.line),
            cause: one_line(cause),
        }
    }

    pub fn note(&self, text: impl Display) -> Note {
        Note {
            file: self.source.file.clone(),
            line: self.line,
            text: one_line(text),
        }
    }
}

/// Makes `text` safe for a terminal and for a comment in TOML.
pub fn one_line(text: impl Display) -> String {
    let text = text.to_string();
    let mut letters = text.chars().map(|c| if c.is_control() { ' ' } else { c });
    let mut line: String = letters.by_ref().take(MAX_MESSAGE_CHARS).collect();
    if letters.next().is_some() {
        line.push('…');
    }
    line
}

#[derive(Debug, thiserror::Error)]
pub struct ImportError {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub cause: String,
}

impl ImportError {
    pub(crate) fn in_file(file: &Path, cause: String) -> Self {
        Self {
            file: file.into(),
            line: None,
            cause,
        }
    }
}

impl Display for ImportError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(formatter, "{}{line}: {}", self.file.display(), self.cause)
    }
}

/// Something that the scenario lacks, or does differently from the input.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Note {
    pub file: PathBuf,
    pub line: usize,
    pub text: String,
}

impl Display for Note {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = one_line(self.file.display());
        write!(formatter, "{file}:{}: note: {}", self.line, self.text)
    }
}
