//! Fills in `$NAME`, `${NAME}`, and `${NAME:-default}` with its kin. `$$` is a dollar sign.

use std::collections::BTreeMap;

use crate::input::{Input, MAX_DEPTH};
use crate::place::{Place, Result};
use crate::text::{Origin, Text};
use crate::yaml::{Content, Value};

pub type Variables = BTreeMap<String, String>;
/// Variables whose values know where they came from.
pub type Scope = BTreeMap<String, Text>;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// A variable that is not set is empty, and a malformed one is an error.
    Compose,
    /// Both stay as they are written, for a shell in the node to read.
    Containerlab,
}

pub struct Expander<'a> {
    /// The first that has a variable gives its value.
    pub scopes: &'a [&'a Scope],
    pub dialect: Dialect,
    pub input: &'a Input,
}

/// The text that is being expanded.
struct Template<'a> {
    place: &'a Place,
    origin: Origin,
    /// The variables that were taken as empty.
    unset: &'a mut Vec<String>,
}

impl Expander<'_> {
    /// Expands all the text in `value`, but no keys.
    pub fn expand_tree(&self, value: &mut Value) -> Result<()> {
        if let Content::Text(text) = &mut value.content {
            let mut template = Template {
                place: &value.place,
                origin: text.origin(),
                unset: &mut value.unset,
            };
            *text = self.expand(text.as_str(), &mut template, 0)?;
        }
        for child in value.children_mut() {
            self.expand_tree(child)?;
        }
        Ok(())
    }

    fn expand(&self, mut rest: &str, template: &mut Template, depth: usize) -> Result<Text> {
        let (place, origin) = (template.place, template.origin);
        if depth > MAX_DEPTH {
            return Err(place.error(format!("variables are nested over {MAX_DEPTH} deep")));
        }
        let mut result = Text::default();
        while let Some((before, after)) = rest.split_once('$') {
            result.append(&Text::new(before, origin));
            let (inside, length) = match after.strip_prefix('{') {
                Some(braced) => {
                    let end = closing_brace(braced)
                        .ok_or_else(|| place.error("a ${ has no }; write $$ for a dollar sign"))?;
                    (&braced[..end], end + 2)
                }
                None => (leading_name(after), leading_name(after).len()),
            };
            if length == 0 {
                result.push('$', origin);
                rest = after.strip_prefix('$').unwrap_or(after);
                continue;
            }
            let value = self.substitute(inside, template, depth)?;
            let value =
                value.unwrap_or_else(|| Text::new(&format!("${}", &after[..length]), origin));
            self.input.spend(1, value.as_str().len(), place)?;
            result.append(&value);
            rest = &after[length..];
        }
        result.append(&Text::new(rest, origin));
        Ok(result)
    }

    /// The value of `${inside}`, or None if it is to stay as it is.
    fn substitute(
        &self,
        inside: &str,
        template: &mut Template,
        depth: usize,
    ) -> Result<Option<Text>> {
        let (place, origin) = (template.place, template.origin);
        let name = leading_name(inside);
        let value = self.scopes.iter().find_map(|scope| scope.get(name));
        // After a colon, an empty variable counts as not set.
        let (operation, value) = match inside[name.len()..].strip_prefix(':') {
            Some(operation) if !operation.is_empty() => {
                (operation, value.filter(|value| !value.as_str().is_empty()))
            }
            _ => (&inside[name.len()..], value),
        };
        let mut letters = operation.chars();
        let (operator, word) = (letters.next(), letters.as_str());
        let mut expanded_word = || self.expand(word, template, depth + 1);
        Ok(Some(match (operator, value) {
            (None | Some('-' | '=' | '?'), Some(value)) => value.clone(),
            (Some('-' | '='), None) | (Some('+'), Some(_)) if !name.is_empty() => expanded_word()?,
            (Some('+'), None) if !name.is_empty() => Text::default(),
            _ if self.dialect == Dialect::Containerlab => return Ok(None),
            (None, None) if !name.is_empty() => {
                template.unset.push(name.into());
                Text::default()
            }
            // The errors below would quote a part of the value.
            _ if origin == Origin::Private => {
                return Err(place.error(
                    "a ${…} in this value is no variable that is set; write $$ for a dollar sign",
                ));
            }
            (Some('?'), None) if !name.is_empty() => {
                let reason = if word.is_empty() {
                    String::new()
                } else {
                    format!(" ({word})")
                };
                return Err(place.error(format!(
                    "the variable {name} must be set{reason}; export it, or put it in .env"
                )));
            }
            _ => {
                return Err(place.error(format!(
                    "${{{inside}}} is not a variable; write $$ for a dollar sign"
                )));
            }
        }))
    }
}

fn leading_name(text: &str) -> &str {
    let is_part = |c: char| c.is_ascii_alphanumeric() || c == '_';
    match text.starts_with(|c: char| c.is_ascii_digit()) {
        true => "",
        false => &text[..text.find(|c| !is_part(c)).unwrap_or(text.len())],
    }
}

/// Where the brace that was opened just before `text` closes.
fn closing_brace(text: &str) -> Option<usize> {
    let mut open = 1_usize;
    text.bytes().position(|byte| {
        match byte {
            b'{' => open += 1,
            b'}' => open -= 1,
            _ => {}
        }
        open == 0
    })
}
