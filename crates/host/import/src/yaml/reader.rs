//! Builds the tree from the parser's events, within the limits.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError, StrInput};

use super::repair::repair;
use super::value::{Content, Merging, Value};
use crate::input::{Input, MAX_DEPTH};
use crate::place::{ImportError, Place, Result, Source};

const MAX_DOCUMENTS: usize = 100;
const MAX_KEY_BYTES: usize = 1024;
/// The parser numbers anchors from 1.
const NO_ANCHOR: usize = 0;

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    text: &'a str,
    source: &'a Rc<Source>,
    last_line: usize,
    input: &'a Input,
    anchors: BTreeMap<usize, Value>,
}

/// The documents of a file, without the empty ones.
pub fn read(text: &str, source: &Rc<Source>, input: &Input) -> Result<Vec<Value>> {
    let is_allowed = |c: char| {
        !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}')
            || matches!(c, '\t' | '\n' | '\u{85}')
    };
    if let Some(index) = text.lines().position(|line| !line.chars().all(is_allowed)) {
        return Err(Place::new(source, index + 1)
            .error("this line has a control character, which YAML does not allow"));
    }
    let as_written = input.attempt(|| parse(text, source, input));
    as_written.or_else(|_| parse(&repair(text, source, input)?, source, input))
}

fn parse(text: &str, source: &Rc<Source>, input: &Input) -> Result<Vec<Value>> {
    // So that the error can name the alias.
    let options = granit_parser::options! { emit_unresolved_aliases: true };
    let mut reader = Reader {
        parser: Parser::new_from_str_with_options(text, options),
        text,
        source,
        last_line: text.lines().count(),
        input,
        anchors: BTreeMap::new(),
    };
    let mut documents = Vec::new();
    loop {
        let (event, place) = reader.next()?;
        match event {
            Event::StreamEnd { .. } => return Ok(documents),
            Event::DocumentStart { .. } if documents.len() == MAX_DOCUMENTS => {
                return Err(place.error(format!("the file has over {MAX_DOCUMENTS} documents")));
            }
            Event::DocumentStart { .. } => {
                let document = reader.value("the file", 0)?;
                documents.extend(document.filter(|document| !document.is_null()));
            }
            _ => {}
        }
    }
}

impl<'a> Reader<'a> {
    fn place(&self, line: usize) -> Place {
        Place::new(self.source, line.min(self.last_line))
    }

    fn next(&mut self) -> Result<(Event<'a>, Place)> {
        match self.parser.next() {
            Some(Ok((event, span))) => Ok((event, self.place(span.start.line()))),
            Some(Err(error)) => Err(self.syntax_error(&error)),
            None => Err(self.place(self.last_line).error("the file ends too early")),
        }
    }

    fn syntax_error(&self, error: &ScanError) -> ImportError {
        let mut line = error.marker().line();
        match error.kind() {
            // The parser reads ahead, so it may reach its own, higher limit first.
            ErrorKind::RecursionLimitExceeded => return too_deep(&self.place(line)),
            // The parser gives the line of the value before the tab.
            ErrorKind::TabInPlainScalar => {
                let mut later = self.text.lines().skip(line);
                let tabbed = later.position(|text| text.trim_start_matches(' ').starts_with('\t'));
                line += tabbed.map_or(0, |index| index + 1);
            }
            _ => {}
        }
        self.place(line)
            .error(format!("this is not valid YAML: {}", error.info()))
    }

    /// The next value, or None at the end of a list or map.
    fn value(&mut self, key: &str, depth: usize) -> Result<Option<Value>> {
        let (event, place) = self.next()?;
        check_depth(depth, &place)?;
        let (content, anchor, tag) = match event {
            Event::Alias { anchor_id, .. } => {
                return self.alias(anchor_id, key, depth, &place).map(Some);
            }
            Event::UnresolvedAlias { name, .. } => {
                return Err(place.error(format!("*{name} has no &{name} before it")));
            }
            Event::Scalar { value, .. } if value.contains('\0') => {
                return Err(place.error(format!("{key} has a NUL character")));
            }
            Event::Scalar {
                anchor_id,
                tag,
                value,
                style,
                ..
            } => {
                let is_text = !matches!(style, ScalarStyle::Plain { .. })
                    || tag
                        .as_ref()
                        .is_some_and(|tag| tag.to_string() == "tag:yaml.org,2002:str");
                match !is_text && matches!(&*value, "" | "~" | "null" | "Null" | "NULL") {
                    true => (Content::Null, anchor_id, tag),
                    false => (Content::Text(value.as_ref().into()), anchor_id, tag),
                }
            }
            Event::SequenceStart { anchor_id, tag, .. } => {
                let mut items = Vec::new();
                while let Some(item) = self.value(key, depth + 1)? {
                    items.push(item);
                }
                (Content::List(items), anchor_id, tag)
            }
            Event::MappingStart { anchor_id, tag, .. } => {
                (Content::Map(self.entries(depth + 1)?), anchor_id, tag)
            }
            _ => return Ok(None),
        };
        let mut value = Value::new(key, content, &place);
        self.input
            .spend(1, key.len() + value.as_text().map_or(0, str::len), &place)?;
        value.merging = match tag.map(|tag| tag.to_string()).as_deref() {
            Some("!override") => Merging::Override,
            Some("!reset") => Merging::Reset,
            Some(tag) if tag.len() > 1 && tag.starts_with('!') => {
                return Err(place.error(format!("the tag {tag} is not known")));
            }
            _ => Merging::Merge,
        };
        if anchor != NO_ANCHOR {
            value.spend(self.input, &place)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(Some(value))
    }

    fn alias(&self, anchor: usize, key: &str, depth: usize, place: &Place) -> Result<Value> {
        let Some(original) = self.anchors.get(&anchor) else {
            return Err(place.error("this alias is inside the value that it stands for"));
        };
        original.spend(self.input, place)?;
        self.input
            .spend(0, original.items().len() * key.len(), place)?;
        check_depth(depth + original.depth(), place)?;
        let mut copy = original.clone();
        copy.key = key.into();
        if let Content::List(items) = &mut copy.content {
            for item in items {
                item.key = key.into();
            }
        }
        Ok(copy)
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<Value>> {
        let (mut entries, mut merged, mut keys) = (Vec::new(), Vec::new(), BTreeSet::new());
        while let Some(key) = self.value("a key", depth)? {
            let name = match &key.content {
                Content::Null => "null",
                Content::Text(name) if name.as_str().len() <= MAX_KEY_BYTES => name.as_str(),
                _ => return Err(key.wrong(format!("must be text of {MAX_KEY_BYTES} bytes at most; if this is a template, fill it in first"))),
            };
            let value = self.value(name, depth)?;
            let mut value = value.ok_or_else(|| key.wrong("has no value"))?;
            value.place = key.place.clone();
            if name == "<<" {
                for map in value.items() {
                    merged.extend_from_slice(map.entries()?);
                }
            } else if keys.insert(name.to_owned()) {
                entries.push(value);
            } else {
                return Err(value.wrong("is given twice"));
            }
        }
        // The map's own keys win, and then those that were merged first.
        merged.retain(|entry| keys.insert(entry.key.clone()));
        merged.append(&mut entries);
        Ok(merged)
    }
}

fn check_depth(depth: usize, place: &Place) -> Result<()> {
    match depth > MAX_DEPTH {
        true => Err(too_deep(place)),
        false => Ok(()),
    }
}

fn too_deep(place: &Place) -> ImportError {
    place.error(format!("values are nested over {MAX_DEPTH} deep"))
}
