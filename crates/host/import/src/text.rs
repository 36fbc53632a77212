//! Text that knows where each of its letters came from, so that the private ones can be kept out
//! of the scenario.

use std::ops::Range;

/// From the least private to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    /// The imported file, or the importer itself.
    Document,
    /// A file of variables that all may read.
    EnvFile,
    /// The user's shell, a private file of variables, or a variable that is named as a secret.
    Private,
}

#[derive(Clone, Debug, Default)]
pub struct Text {
    string: String,
    /// One for each byte.
    origins: Vec<Origin>,
}

impl From<&str> for Text {
    fn from(string: &str) -> Self {
        Self::new(string, Origin::Document)
    }
}

impl Text {
    pub fn new(string: &str, origin: Origin) -> Self {
        Self {
            string: string.into(),
            origins: vec![origin; string.len()],
        }
    }

    /// With its private parts.
    pub fn as_str(&self) -> &str {
        &self.string
    }

    /// For a note or an error, with `***` for each private part.
    pub fn masked(&self) -> String {
        let parts = self.parts();
        parts
            .map(|(part, is_private)| if is_private { "***" } else { part })
            .collect()
    }

    /// That of its most private letter.
    pub fn origin(&self) -> Origin {
        let most = self.origins.iter().max();
        most.copied().unwrap_or(Origin::Document)
    }

    pub fn is_private(&self) -> bool {
        self.origin() == Origin::Private
    }

    pub fn into_private(mut self) -> Self {
        self.origins.fill(Origin::Private);
        self
    }

    pub fn letters(&self) -> impl Iterator<Item = (char, Origin)> {
        let letters = self.string.char_indices();
        letters.map(|(index, letter)| (letter, self.origins[index]))
    }

    /// Its private and public parts in turn, each with whether it is private.
    pub fn parts(&self) -> impl Iterator<Item = (&str, bool)> {
        let is_private = |origin: &Origin| *origin == Origin::Private;
        let runs = (self.origins).chunk_by(move |a, b| is_private(a) == is_private(b));
        let mut rest = self.as_str();
        runs.map(move |run| {
            let part;
            (part, rest) = rest.split_at(run.len());
            (part, is_private(&run[0]))
        })
    }

    pub fn push(&mut self, letter: char, origin: Origin) {
        self.string.push(letter);
        self.origins.resize(self.string.len(), origin);
    }

    pub fn append(&mut self, other: &Self) {
        self.string += &other.string;
        self.origins.extend(&other.origins);
    }

    pub fn join(words: &[Self], separator: &str) -> Self {
        let mut joined = Self::default();
        for (index, word) in words.iter().enumerate() {
            if index > 0 {
                joined.append(&separator.into());
            }
            joined.append(word);
        }
        joined
    }

    pub fn split_once(&self, separator: char) -> Option<(Self, Self)> {
        let index = self.string.find(separator)?;
        let after = index + separator.len_utf8()..self.string.len();
        Some((self.slice(0..index), self.slice(after)))
    }

    pub fn trim_end(&self) -> Self {
        self.slice(0..self.string.trim_end().len())
    }

    pub fn replace(&self, from: &str, to: &str) -> Self {
        let (mut kept, mut start) = (Vec::new(), 0);
        for (index, _) in self.string.match_indices(from) {
            kept.push(self.slice(start..index));
            start = index + from.len();
        }
        kept.push(self.slice(start..self.string.len()));
        Self::join(&kept, to)
    }

    fn slice(&self, range: Range<usize>) -> Self {
        Self {
            string: self.string[range.clone()].into(),
            origins: self.origins[range].into(),
        }
    }
}
