//! XML, as a tree. Entities that a document defines for itself are not expanded.

use std::fmt::Display;
use std::rc::Rc;
use std::str::FromStr;

use html_escape::decode_html_entities;
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

use crate::input::{Input, MAX_DEPTH};
use crate::place::{ImportError, Place, Result, Source};

pub struct Element {
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    pub text: String,
    pub place: Place,
}

impl Element {
    /// An empty attribute counts as missing.
    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.attributes.iter().find(|(key, _)| key == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    pub fn require(&self, name: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| self.place.error(format!("<{}> has no {name}", self.name)))
    }

    /// `kind` says what the attribute must be, as in "a number".
    pub fn parse<T: FromStr>(&self, name: &str, kind: &str) -> Result<Option<T>> {
        let wrong = |text| {
            self.place
                .error(format!("{name} must be {kind}, not {text:?}"))
        };
        self.get(name)
            .map(|text| text.parse().map_err(|_| wrong(text)))
            .transpose()
    }

    pub fn child(&self, name: &str) -> Option<&Element> {
        self.children.iter().find(|child| child.name == name)
    }

    /// The children of its children called `list`.
    pub fn listed<'a>(&'a self, list: &'a str) -> impl Iterator<Item = &'a Element> {
        let lists = self.children.iter().filter(move |child| child.name == list);
        lists.flat_map(|list| &list.children)
    }
}

fn malformed(place: &Place, cause: impl Display) -> ImportError {
    place.error(format!("this is not well-formed XML: {cause}"))
}

/// Returns the root.
pub fn read(text: &str, source: &Rc<Source>) -> Result<Element> {
    let input = Input::default();
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut open, mut root) = (Vec::<Element>::new(), None);
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = usize::try_from(reader.buffer_position()).unwrap_or(text.len());
        let passed = text.as_bytes().get(counted..position).unwrap_or_default();
        line += passed.iter().filter(|&&byte| byte == b'\n').count();
        counted = position;
        let place = Place::new(source, line);
        let part = match reader
            .read_event()
            .map_err(|error| malformed(&place, error))?
        {
            Event::Start(_) if root.is_some() => {
                return Err(malformed(&place, "it has a second root"));
            }
            Event::Start(_) if open.len() >= MAX_DEPTH => {
                return Err(place.error(format!("elements are nested over {MAX_DEPTH} deep")));
            }
            Event::Start(start) => {
                open.push(begin(&start, place, &input)?);
                continue;
            }
            Event::End(_) => {
                let element = open.pop();
                match open.last_mut() {
                    Some(parent) => parent.children.extend(element),
                    None => root = element,
                }
                continue;
            }
            Event::Text(part) => part.into_inner().into_owned(),
            Event::CData(part) => part.into_inner().into_owned(),
            Event::GeneralRef(name) => {
                decode_html_entities(&format!("&{};", name.into_inner())).into()
            }
            Event::Eof => {
                return match open.last() {
                    Some(last) => Err(malformed(
                        &last.place,
                        format!("<{}> is never closed", last.name),
                    )),
                    None => root.ok_or_else(|| malformed(&place, "it has no element")),
                };
            }
            _ => continue,
        };
        if let Some(element) = open.last_mut() {
            element.text += &part;
        }
    }
}

fn begin(start: &BytesStart, place: Place, input: &Input) -> Result<Element> {
    input.spend(1, 0, &place)?;
    let mut attributes = Vec::new();
    // The check for a repeated name takes quadratic time.
    for attribute in start.attributes().with_checks(false) {
        let attribute = attribute.map_err(|error| malformed(&place, error))?;
        input.spend(1, 0, &place)?;
        attributes.push((
            attribute.key.into_inner().into(),
            decode_html_entities(&attribute.value).into(),
        ));
    }
    Ok(Element {
        name: start.local_name().into_inner().into(),
        attributes,
        children: Vec::new(),
        text: String::new(),
        place,
    })
}
