//! GraphML. An attribute is known by its key's `attr.name`, never by the key's id.
//!
//! Only the first graph counts, and the graphs inside its nodes, such as yEd's groups, are part of
//! it. It is read as a stream, so what is skipped takes no memory.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::rc::Rc;

use html_escape::decode_html_entities;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use super::builder::{Builder, ItemId, Kind, MAX_DEPTH};
use super::items::direction;
use crate::flaw::Flaw;

const MAX_KEYS: usize = 1000;

/// One with no kind is for both.
#[derive(Clone)]
struct Key {
    name: Rc<str>,
    kind: Option<Kind>,
}

/// What an open element is to us.
#[derive(Clone)]
enum Role {
    Root,
    Key(Key),
    Default(Key),
    /// With its `edgedefault`, if that departs from the outermost graph's.
    Graph(Option<bool>),
    Item(ItemId),
    Data(ItemId, Rc<str>),
    /// Other data, or a part of it, where yEd has an item's label.
    Graphics(ItemId),
    DrawnLabel(ItemId),
    Skipped,
}

struct Parser<'a> {
    builder: &'a mut Builder,
    /// Of the outermost graph, once it has begun.
    is_directed: Option<bool>,
    keys: BTreeMap<String, Key>,
    /// Each with its line.
    open: Vec<(Role, usize)>,
    /// Of the open `data`, `default` or label.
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

pub fn read(text: &str, builder: &mut Builder) -> Result<(), Flaw> {
    let mut parser = Parser {
        builder,
        is_directed: None,
        keys: BTreeMap::new(),
        open: Vec::new(),
        text: String::new(),
    };
    let mut reader = Reader::from_str(text);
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
            Event::Start(element) => parser.start(&element, line)?,
            Event::End(_) => parser.end()?,
            Event::Text(part) => parser.add_text(&part.into_inner()),
            Event::CData(part) => parser.add_text(&part.into_inner()),
            Event::GeneralRef(name) => {
                parser.add_text(&decode_html_entities(&format!("&{};", name.into_inner())))
            }
            Event::Eof => return parser.finish(),
            _ => {}
        }
    }
}

impl Parser<'_> {
    fn start(&mut self, element: &BytesStart, line: usize) -> Result<(), Flaw> {
        if self.open.len() >= MAX_DEPTH {
            return Err(Flaw::new(
                line,
                format!("elements are nested over {MAX_DEPTH} deep"),
            ));
        }
        let get = |name| attribute(element, name, line);
        let tag = element.local_name().into_inner().to_ascii_lowercase();
        let role = match (self.open.last().map(|(role, _)| role.clone()), tag.as_str()) {
            (None, _) => Role::Root,
            (Some(Role::Root), "key") => self.add_key(element, line)?,
            (Some(Role::Key(key)), "default") => Role::Default(key),
            (Some(Role::Root), "graph") => self.begin_graph(direction(&get("edgedefault")?)),
            (Some(Role::Item(_)), "graph") => {
                let own = direction(&get("edgedefault")?);
                Role::Graph(own.filter(|_| own != self.is_directed))
            }
            (Some(Role::Graph(is_directed)), tag) if let Some(kind) = Kind::called(tag) => {
                Role::Item(self.begin_item(kind, element, is_directed, line)?)
            }
            (Some(Role::Graph(_)), "hyperedge") => {
                self.builder.note_once(
                    "its hyperedges are ignored; write each as a vertex with an edge to every end",
                );
                Role::Skipped
            }
            (Some(Role::Item(item)), "data") => match self.keys.get(&get("key")?) {
                Some(key) => Role::Data(item, key.name.clone()),
                None => Role::Graphics(item),
            },
            (Some(Role::Graphics(item)), "nodelabel" | "edgelabel" | "label.text") => {
                Role::DrawnLabel(item)
            }
            (Some(Role::Graphics(item)), tag) => {
                // yEd Live's other way to write one.
                if tag == "label" {
                    self.builder.add_drawn_label(item, &get("text")?, line)?;
                }
                Role::Graphics(item)
            }
            _ => Role::Skipped,
        };
        self.open.push((role, line));
        Ok(())
    }

    fn add_key(&mut self, element: &BytesStart, line: usize) -> Result<Role, Flaw> {
        let get = |name| attribute(element, name, line);
        if !get("yfiles.type")?.is_empty() || get("y:attr.uri")?.contains("yworks") {
            self.builder.mark_from_yed();
        }
        let (domain, name) = (get("for")?, get("attr.name")?);
        let kind = Kind::called(&domain);
        let applies = kind.is_some() || domain.is_empty() || domain.eq_ignore_ascii_case("all");
        if !applies || !self.builder.keeps(&name) {
            return Ok(Role::Skipped);
        }
        if self.keys.len() >= MAX_KEYS {
            return Err(Flaw::new(line, format!("there are over {MAX_KEYS} keys")));
        }
        let key = Key {
            name: name.into(),
            kind,
        };
        self.keys.insert(get("id")?, key.clone());
        Ok(Role::Key(key))
    }

    fn begin_graph(&mut self, is_directed: Option<bool>) -> Role {
        if self.is_directed.is_some() {
            self.builder.note_once(
                "only the first of its graphs is read; to use another, save it as a file of its own",
            );
            return Role::Skipped;
        }
        if *self.is_directed.insert(is_directed.unwrap_or(false)) {
            self.builder.mark_directed();
        }
        Role::Graph(None)
    }

    fn begin_item(
        &mut self,
        kind: Kind,
        element: &BytesStart,
        inherited_direction: Option<bool>,
        line: usize,
    ) -> Result<ItemId, Flaw> {
        let get = |name| attribute(element, name, line);
        let item = self.builder.begin_item(kind, line)?;
        for name in ["id", "source", "target"] {
            self.builder.describe(item, name, &get(name)?, line)?;
        }
        if kind == Kind::Edge
            && let Some(is_directed) = direction(&get("directed")?).or(inherited_direction)
        {
            self.builder
                .describe(item, "directed", &is_directed.to_string(), line)?;
        }
        Ok(item)
    }

    fn add_text(&mut self, part: &str) {
        if let Some((Role::Data(..) | Role::Default(_) | Role::DrawnLabel(_), _)) = self.open.last()
        {
            self.text.push_str(part);
        }
    }

    fn end(&mut self) -> Result<(), Flaw> {
        match self.open.pop() {
            Some((Role::Data(item, name), line)) => {
                self.builder.describe(item, &name, &self.text, line)?
            }
            Some((Role::DrawnLabel(item), line)) => {
                self.builder.add_drawn_label(item, &self.text, line)?
            }
            Some((Role::Default(key), line)) => {
                for kind in [Kind::Vertex, Kind::Edge] {
                    if key.kind.is_none_or(|only| only == kind) {
                        self.builder
                            .set_default(kind, &key.name, &self.text, line)?;
                    }
                }
            }
            _ => return Ok(()),
        }
        self.text.clear();
        Ok(())
    }

    fn finish(self) -> Result<(), Flaw> {
        match self.open.last() {
            Some((_, line)) => Err(malformed(*line, "this element is never closed")),
            None => Ok(()),
        }
    }
}
