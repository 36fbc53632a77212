//! Builds the tree from the parser's events, within the limits.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use libyaml_safer::{EventData, Parser, ScalarStyle};

use super::value::{Content, Merging, Value};
use crate::input::{Input, MAX_DEPTH};
use crate::place::{Place, Result, Source};

const MAX_DOCUMENTS: usize = 100;
const MAX_KEY_BYTES: usize = 1024;

struct Reader<'a> {
    parser: Parser<&'a [u8]>,
    source: &'a Rc<Source>,
    last_line: usize,
    input: &'a Input,
    anchors: BTreeMap<String, Value>,
}

/// The documents of a file, without the empty ones.
pub fn read(text: &str, source: &Rc<Source>, input: &Input) -> Result<Vec<Value>> {
    let is_allowed = |c: char| {
        !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}')
            || matches!(c, '\t' | '\n' | '\u{85}')
    };
    // The parser would refuse these too, but without a line.
    if let Some(index) = text.lines().position(|line| !line.chars().all(is_allowed)) {
        return Err(Place::new(source, index + 1)
            .error("this line has a control character, which YAML does not allow"));
    }
    // The parser needs the last line to have an end.
    let text = format!("{}\n", text.strip_suffix('\n').unwrap_or(text));
    let mut reader = Reader {
        parser: Parser::new(),
        source,
        last_line: text.lines().count(),
        input,
        anchors: BTreeMap::new(),
    };
    reader.parser.set_input(text.as_bytes());
    let mut documents = Vec::new();
    loop {
        let (event, place) = reader.next()?;
        match event {
            EventData::StreamEnd => return Ok(documents),
            EventData::DocumentStart { .. } if documents.len() == MAX_DOCUMENTS => {
                return Err(place.error(format!("the file has over {MAX_DOCUMENTS} documents")));
            }
            EventData::DocumentStart { .. } => {
                let document = reader.value("the file", 0)?;
                documents.extend(document.filter(|document| !document.is_null()));
            }
            _ => {}
        }
    }
}

impl Reader<'_> {
    fn place(&self, line_from_zero: u64) -> Place {
        let line = usize::try_from(line_from_zero + 1).unwrap_or(usize::MAX);
        Place::new(self.source, line.min(self.last_line))
    }

    fn next(&mut self) -> Result<(EventData, Place)> {
        let event = self.parser.parse().map_err(|error| {
            let place = self.place(error.problem_mark().map_or(0, |mark| mark.line));
            let context = error.context().zip(error.context_mark());
            let context = context.filter(|(context, _)| !context.is_empty());
            let context =
                context.map(|(context, mark)| format!(", {context} from line {}", mark.line + 1));
            place.error(format!(
                "this is not valid YAML: {}{}",
                error.problem(),
                context.unwrap_or_default()
            ))
        })?;
        Ok((event.data, self.place(event.start_mark.line)))
    }

    /// The next value, or None at the end of a list or map.
    fn value(&mut self, key: &str, depth: usize) -> Result<Option<Value>> {
        let (event, place) = self.next()?;
        check_depth(depth, &place)?;
        let (content, anchor, tag) = match event {
            EventData::Alias { anchor } => {
                return self.alias(&anchor, key, depth, &place).map(Some);
            }
            EventData::Scalar { value, .. } if value.contains('\0') => {
                return Err(place.error(format!("{key} has a NUL character")));
            }
            EventData::Scalar {
                anchor,
                tag,
                value,
                style,
                ..
            } => {
                let is_plain =
                    style == ScalarStyle::Plain && tag.as_deref() != Some("tag:yaml.org,2002:str");
                match is_plain && matches!(value.as_str(), "" | "~" | "null" | "Null" | "NULL") {
                    true => (Content::Null, anchor, tag),
                    false => (Content::Text(value), anchor, tag),
                }
            }
            EventData::SequenceStart { anchor, tag, .. } => {
                let mut items = Vec::new();
                while let Some(item) = self.value(key, depth + 1)? {
                    items.push(item);
                }
                (Content::List(items), anchor, tag)
            }
            EventData::MappingStart { anchor, tag, .. } => {
                (Content::Map(self.entries(depth + 1)?), anchor, tag)
            }
            _ => return Ok(None),
        };
        let mut value = Value::new(key, content, &place);
        self.input
            .spend(1, key.len() + value.as_text().map_or(0, str::len), &place)?;
        value.merging = match tag.as_deref() {
            Some("!override") => Merging::Override,
            Some("!reset") => Merging::Reset,
            Some(tag) if tag.len() > 1 && tag.starts_with('!') => {
                return Err(place.error(format!("the tag {tag} is not known")));
            }
            _ => Merging::Merge,
        };
        if let Some(anchor) = anchor {
            value.spend(self.input, &place)?;
            self.anchors.insert(anchor, value.clone());
        }
        Ok(Some(value))
    }

    fn alias(&self, anchor: &str, key: &str, depth: usize, place: &Place) -> Result<Value> {
        let Some(original) = self.anchors.get(anchor) else {
            return Err(place.error(format!("*{anchor} has no &{anchor} that ends before it")));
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
                Content::Text(name) if name.len() <= MAX_KEY_BYTES => name,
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
        true => Err(place.error(format!("values are nested over {MAX_DEPTH} deep"))),
        false => Ok(()),
    }
}
