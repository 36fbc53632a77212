//! A graph, and its items: the vertices and the edges.

use std::sync::Arc;

use crate::flaw::Flaw;

/// The name under which the text that yEd shows on an item is kept.
pub const DRAWN_LABEL: &str = "drawn label";
/// How Python, R and Java print a value that is missing.
const MISSING: [&str; 8] = ["", "nan", "-nan", "none", "null", "na", "n/a", "<na>"];

#[derive(Debug, Default, PartialEq)]
pub struct Graph {
    /// An edge may say otherwise: see [`Graph::is_one_way`].
    pub is_directed: bool,
    /// Each has an `id`.
    pub vertices: Vec<Item>,
    /// Each has a `source` and a `target`.
    pub edges: Vec<Item>,
}

impl Graph {
    pub fn is_one_way(&self, edge: &Item) -> bool {
        edge.is_directed().unwrap_or(self.is_directed)
    }
}

/// A vertex or an edge.
#[derive(Debug, Default, PartialEq)]
pub struct Item {
    pub line: usize,
    /// No name comes twice.
    pub(super) own: Vec<Attribute>,
    /// Shared, so that a short file cannot fill the memory with copies.
    pub(super) defaults: Arc<[Attribute]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attribute {
    pub name: Arc<str>,
    pub value: Box<str>,
    pub line: usize,
}

impl Attribute {
    pub fn is_called(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    fn is_missing(&self) -> bool {
        MISSING
            .iter()
            .any(|word| word.eq_ignore_ascii_case(&self.value))
    }

    fn read<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Flaw> {
        parse(&self.value).map_err(|cause| Flaw::new(self.line, format!("{}: {cause}", self.name)))
    }
}

impl Item {
    /// If a name comes twice, the first value is kept.
    pub(super) fn add(&mut self, attribute: Attribute) {
        if !self.has_own(&attribute.name) {
            self.own.push(attribute);
        }
    }

    pub(super) fn is_directed(&self) -> Option<bool> {
        direction(self.get("directed")?)
    }

    fn has_own(&self, name: &str) -> bool {
        self.own.iter().any(|own| own.is_called(name))
    }

    fn find(&self, name: &str) -> Option<&Attribute> {
        let mut all = self.own.iter().chain(self.defaults.iter());
        all.find(|attribute| attribute.is_called(name))
            .filter(|attribute| !attribute.value.is_empty())
    }

    /// Case does not matter in `name`. An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.find(name).map(|attribute| &*attribute.value)
    }

    pub fn require(&self, name: &str) -> Result<&str, Flaw> {
        self.get(name)
            .ok_or_else(|| Flaw::new(self.line, format!("this has no {name}")))
    }

    pub fn read<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Flaw> {
        self.find(name).map(|found| found.read(parse)).transpose()
    }

    /// As [`Item::get`], but `NaN`, `None` and the like count as none too.
    pub fn get_present(&self, name: &str) -> Option<&str> {
        let found = self.find(name).filter(|found| !found.is_missing());
        found.map(|attribute| &*attribute.value)
    }

    /// As [`Item::read`], but `NaN`, `None` and the like count as none too.
    pub fn read_present<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Flaw> {
        let found = self.find(name).filter(|found| !found.is_missing());
        found.map(|found| found.read(parse)).transpose()
    }

    /// Every attribute but those that are `NaN`, `None` or the like.
    pub fn present(&self) -> impl Iterator<Item = &Attribute> {
        let defaults = self.defaults.iter();
        self.own
            .iter()
            .chain(defaults.filter(|default| !self.has_own(&default.name)))
            .filter(|attribute| !attribute.is_missing())
    }
}

/// Whether `word` means directed or undirected, in any of the ways that tools write it.
pub(super) fn direction(word: &str) -> Option<bool> {
    match word.trim().to_ascii_lowercase().as_str() {
        "1" | "true" | "directed" => Some(true),
        "0" | "false" | "undirected" => Some(false),
        _ => None,
    }
}
