//! Fills in `$NAME`, `${NAME}`, and `${NAME:-default}` with its kin. `$$` is a dollar sign.

use std::collections::BTreeMap;

use crate::input::{Input, MAX_DEPTH};
use crate::place::{Place, Result};
use crate::yaml::{Content, Value};

pub type Variables = BTreeMap<String, String>;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// A variable that is not set is empty, and a malformed one is an error.
    Compose,
    /// Both stay as they are written, for a shell in the node to read.
    Containerlab,
}

pub struct Expander<'a> {
    /// The first that has a variable gives its value.
    pub scopes: &'a [&'a Variables],
    pub dialect: Dialect,
    pub input: &'a Input,
}

impl Expander<'_> {
    /// Expands all the text in `value`, but no keys.
    pub fn expand_tree(&self, value: &mut Value) -> Result<()> {
        if let Content::Text(text) = &mut value.content {
            *text = self.expand(text, &value.place, &mut value.unset, 0)?;
        }
        for child in value.children_mut() {
            self.expand_tree(child)?;
        }
        Ok(())
    }

    /// Adds the variables that were taken as empty to `unset`.
    fn expand(
        &self,
        mut rest: &str,
        place: &Place,
        unset: &mut Vec<String>,
        depth: usize,
    ) -> Result<String> {
        if depth > MAX_DEPTH {
            return Err(place.error(format!("variables are nested over {MAX_DEPTH} deep")));
        }
        let mut result = String::new();
        while let Some((before, after)) = rest.split_once('$') {
            result += before;
            let (inside, length) = match after.strip_prefix('{') {
                Some(braced) => {
                    let end = closing_brace(braced)
                        .ok_or_else(|| place.error("a ${ has no }; write $$ for a dollar sign"))?;
                    (&braced[..end], end + 2)
                }
                None => (leading_name(after), leading_name(after).len()),
            };
            if length == 0 {
                result.push('$');
                rest = after.strip_prefix('$').unwrap_or(after);
                continue;
            }
            let value = self.substitute(inside, place, unset, depth)?;
            let value = value.unwrap_or_else(|| format!("${}", &after[..length]));
            self.input.spend(1, value.len(), place)?;
            result += &value;
            rest = &after[length..];
        }
        Ok(result + rest)
    }

    /// The value of `${inside}`, or None if it is to stay as it is.
    fn substitute(
        &self,
        inside: &str,
        place: &Place,
        unset: &mut Vec<String>,
        depth: usize,
    ) -> Result<Option<String>> {
        let name = leading_name(inside);
        let value = self.scopes.iter().find_map(|scope| scope.get(name));
        // After a colon, an empty variable counts as not set.
        let (operation, value) = match inside[name.len()..].strip_prefix(':') {
            Some(operation) if !operation.is_empty() => {
                (operation, value.filter(|value| !value.is_empty()))
            }
            _ => (&inside[name.len()..], value),
        };
        let mut letters = operation.chars();
        let (operator, word) = (letters.next(), letters.as_str());
        let mut expanded_word = || self.expand(word, place, unset, depth + 1);
        Ok(Some(match (operator, value) {
            (None | Some('-' | '=' | '?'), Some(value)) => value.clone(),
            (Some('-' | '='), None) | (Some('+'), Some(_)) if !name.is_empty() => expanded_word()?,
            (Some('+'), None) if !name.is_empty() => String::new(),
            _ if self.dialect == Dialect::Containerlab => return Ok(None),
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
            (None, None) if !name.is_empty() => {
                unset.push(name.into());
                String::new()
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
