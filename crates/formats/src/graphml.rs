//! GraphML. An attribute is known by its key's `attr.name`, never by the key's id.
//!
//! Only the first graph counts. It is read as a stream, so what is skipped takes no memory.

use std::collections::BTreeMap;
use std::fmt::Display;

use html_escape::decode_html_entities;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use crate::Flaw;
use crate::graph::{Graph, Kind, MAX_DEPTH, known_name};

const MAX_KEYS: usize = 1000;

/// One with no kind is for both.
#[derive(Clone, Copy)]
struct Key {
    name: &'static str,
    kind: Option<Kind>,
}

/// What an open element is to us.
#[derive(Clone, Copy)]
enum Role {
    Root,
    Key(Key),
    Default(Key),
    Graph,
    Item(Kind),
    Data(Kind, &'static str),
    Skipped,
}

#[derive(Default)]
struct Builder {
    graph: Graph,
    has_graph: bool,
    keys: BTreeMap<String, Key>,
    defaults: BTreeMap<(&'static str, Kind), (String, usize)>,
    /// Each with its line.
    open: Vec<(Role, usize)>,
    /// Of the open `data` or `default`.
    text: String,
}

fn malformed(line: usize, cause: impl Display) -> Flaw {
    let cause: String = cause.to_string().chars().take(200).collect();
    Flaw::new(line, format!("this is not well-formed XML: {cause}"))
}

fn attribute(element: &BytesStart, name: &str, line: usize) -> Result<String, Flaw> {
    // The check for a repeated name takes quadratic time.
    for found in element.attributes().with_checks(false) {
        let found = found.map_err(|error| malformed(line, error))?;
        if found.key.into_inner().eq_ignore_ascii_case(name) {
            return Ok(decode_html_entities(&found.value).into());
        }
    }
    Ok(String::new())
}

pub fn read(text: &str) -> Result<Graph, Flaw> {
    let (mut reader, mut builder) = (Reader::from_str(text), Builder::default());
    reader.config_mut().expand_empty_elements = true;
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = usize::try_from(reader.buffer_position()).unwrap_or(text.len());
        line += text.as_bytes()[counted..position]
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        counted = position;
        match reader
            .read_event()
            .map_err(|error| malformed(line, error))?
        {
            Event::Start(element) => builder.start(&element, line)?,
            Event::End(_) => builder.end()?,
            Event::Text(part) => builder.add_text(&part.into_inner()),
            Event::CData(part) => builder.add_text(&part.into_inner()),
            Event::GeneralRef(name) => {
                builder.add_text(&decode_html_entities(&format!("&{};", name.into_inner())))
            }
            Event::Eof => return builder.finish(),
            _ => {}
        }
    }
}

impl Builder {
    fn start(&mut self, element: &BytesStart, line: usize) -> Result<(), Flaw> {
        if self.open.len() >= MAX_DEPTH {
            return Err(Flaw::new(
                line,
                format!("elements are nested over {MAX_DEPTH} deep"),
            ));
        }
        let get = |name| attribute(element, name, line);
        let tag = element.local_name().into_inner().to_ascii_lowercase();
        let role = match (self.open.last().map(|(role, _)| *role), tag.as_str()) {
            (None, _) => Role::Root,
            (Some(Role::Root), "key") => self.add_key(element, line)?,
            (Some(Role::Key(key)), "default") => Role::Default(key),
            (Some(Role::Root), "graph") if !self.has_graph => {
                self.has_graph = true;
                self.graph.is_directed = get("edgedefault")?.eq_ignore_ascii_case("directed");
                Role::Graph
            }
            (Some(Role::Graph), tag) if let Some(kind) = Kind::called(tag) => {
                self.graph.begin_item(kind, line)?;
                for name in ["id", "source", "target"] {
                    self.graph.describe(kind, name, &get(name)?, line)?;
                }
                Role::Item(kind)
            }
            (Some(Role::Item(kind)), "data") => self
                .keys
                .get(&get("key")?)
                .map_or(Role::Skipped, |key| Role::Data(kind, key.name)),
            _ => Role::Skipped,
        };
        self.open.push((role, line));
        Ok(())
    }

    fn add_key(&mut self, element: &BytesStart, line: usize) -> Result<Role, Flaw> {
        let get = |name| attribute(element, name, line);
        let domain = get("for")?;
        let kind = Kind::called(&domain);
        let applies = kind.is_some() || domain.is_empty() || domain.eq_ignore_ascii_case("all");
        let Some(name) = known_name(&get("attr.name")?).filter(|_| applies) else {
            return Ok(Role::Skipped);
        };
        if self.keys.len() >= MAX_KEYS {
            return Err(Flaw::new(line, format!("there are over {MAX_KEYS} keys")));
        }
        self.keys.insert(get("id")?, Key { name, kind });
        Ok(Role::Key(Key { name, kind }))
    }

    fn add_text(&mut self, part: &str) {
        if let Some((Role::Data(..) | Role::Default(_), _)) = self.open.last() {
            self.text.push_str(part);
        }
    }

    fn end(&mut self) -> Result<(), Flaw> {
        match self.open.pop() {
            Some((Role::Data(kind, name), line)) => {
                self.graph
                    .describe(kind, name, &std::mem::take(&mut self.text), line)?
            }
            Some((Role::Default(key), line)) => {
                let value = std::mem::take(&mut self.text);
                for kind in key
                    .kind
                    .map_or(vec![Kind::Vertex, Kind::Edge], |kind| vec![kind])
                {
                    self.defaults
                        .insert((key.name, kind), (value.trim().into(), line));
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Graph, Flaw> {
        if let Some((_, line)) = self.open.last() {
            return Err(malformed(*line, "this element is never closed"));
        }
        for ((name, kind), (value, line)) in self.defaults {
            self.graph
                .items(kind)
                .iter_mut()
                .try_for_each(|item| item.add(name, &value, line))?;
        }
        Ok(self.graph)
    }
}
