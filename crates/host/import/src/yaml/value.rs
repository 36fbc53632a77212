//! A value of a YAML file. A scalar stays the text that was written, so `1.10` and `no` keep their spelling.

use std::fmt::Display;

use crate::input::Input;
use crate::place::{ImportError, Note, Place, Result};
use crate::text::Text;

#[derive(Clone, Debug)]
pub enum Content {
    Null,
    Text(Text),
    List(Vec<Value>),
    /// In the file's order. No two have the same key.
    Map(Vec<Value>),
}

/// What Compose's tags ask for when the value is laid over another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merging {
    Merge,
    Override,
    Reset,
}

#[derive(Clone, Debug)]
pub struct Value {
    /// The key that it stands under. A list's items have the list's.
    pub key: String,
    /// Whether a private variable gave the key, as it can in a list of `NAME=value`.
    pub has_private_key: bool,
    pub content: Content,
    pub place: Place,
    pub merging: Merging,
    /// The variables in it that were not set.
    pub unset: Vec<String>,
}

impl Value {
    pub fn new(key: &str, content: Content, place: &Place) -> Self {
        Self {
            key: key.into(),
            has_private_key: false,
            content,
            place: place.clone(),
            merging: Merging::Merge,
            unset: Vec::new(),
        }
    }

    /// An error whose sentence starts with the key.
    pub fn wrong(&self, predicate: impl Display) -> ImportError {
        self.place.error(format!("{} {predicate}", self.key))
    }

    /// A note whose sentence starts with the key.
    pub fn note(&self, predicate: impl Display) -> Note {
        self.place.note(format!("{} {predicate}", self.key))
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    pub fn is_map(&self) -> bool {
        matches!(self.content, Content::Map(_))
    }

    pub fn as_text(&self) -> Option<&str> {
        match &self.content {
            Content::Text(text) => Some(text.as_str()),
            _ => None,
        }
    }

    /// For what shapes the scenario, and so is written into it wherever it came from.
    pub fn text(&self) -> Result<&str> {
        self.traced_text().map(Text::as_str)
    }

    /// For what only a node's programs read.
    pub fn traced_text(&self) -> Result<&Text> {
        match &self.content {
            Content::Text(text) => Ok(text),
            Content::Null => Err(self.wrong("has no value")),
            Content::Map(_) => {
                Err(self.wrong("must be text, and is a map; put text that has \": \" in quotes"))
            }
            Content::List(_) => Err(self.wrong("must be text, and is a list")),
        }
    }

    /// Its text for a message, without the private parts.
    pub fn masked(&self) -> String {
        self.traced_text().map(Text::masked).unwrap_or_default()
    }

    pub fn flag(&self) -> Result<bool> {
        match self.text()?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "y" | "on" => Ok(true),
            "false" | "no" | "n" | "off" => Ok(false),
            _ => Err(self.wrong(format!("must be true or false, not {:?}", self.masked()))),
        }
    }

    pub fn whole_number(&self) -> Result<usize> {
        let number = self.text()?.trim().parse();
        number.map_err(|_| self.wrong(format!("must be a whole number, not {:?}", self.masked())))
    }

    /// A list's items. Anything else counts as a list of one.
    pub fn items(&self) -> &[Value] {
        match &self.content {
            Content::Null => &[],
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn entries(&self) -> Result<&[Value]> {
        match &self.content {
            Content::Null => Ok(&[]),
            Content::Map(entries) => Ok(entries),
            Content::List(items) if items.is_empty() => Ok(&[]),
            _ => Err(self.wrong("must be a map, with lines such as `key: value`")),
        }
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.entries().ok()?.iter().find(|entry| entry.key == key)
    }

    pub fn children(&self) -> &[Value] {
        match &self.content {
            Content::List(children) | Content::Map(children) => children,
            _ => &[],
        }
    }

    pub fn children_mut(&mut self) -> &mut [Value] {
        match &mut self.content {
            Content::List(children) | Content::Map(children) => children,
            _ => &mut [],
        }
    }

    /// Call it before each copy, or each further use.
    pub fn spend(&self, input: &Input, place: &Place) -> Result<()> {
        let (values, text_bytes) = self.size();
        input.spend(values, text_bytes, place)
    }

    /// How many values it has, and how many bytes of text.
    fn size(&self) -> (usize, usize) {
        let own = (1, self.key.len() + self.as_text().map_or(0, str::len));
        let sizes = self.children().iter().map(Self::size);
        sizes.fold(own, |sum, size| (sum.0 + size.0, sum.1 + size.1))
    }

    pub fn depth(&self) -> usize {
        1 + self.children().iter().map(Self::depth).max().unwrap_or(0)
    }

    /// A note for each variable in it that was not set.
    pub fn unset_variables(&self) -> Vec<Note> {
        let note = |name| {
            self.place.note(format!(
                "the variable {name} is not set, so it is taken as empty"
            ))
        };
        let inner = self.children().iter().flat_map(Self::unset_variables);
        self.unset.iter().map(note).chain(inner).collect()
    }
}
