//! GML: keys with values, and lists of them in square brackets. Lists inside a node or an edge,
//! such as `graphics`, are skipped, but for the text in yEd's `LabelGraphics`.

use html_escape::decode_html_entities;

use super::builder::{Builder, Kind, MAX_DEPTH};
use super::items::direction;
use crate::flaw::Flaw;

#[derive(PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Text(&'a str),
}

struct Tokens<'a> {
    rest: &'a str,
    line: usize,
}

impl<'a> Tokens<'a> {
    fn take(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }

    fn take_until(&mut self, is_end: impl Fn(char) -> bool) -> &'a str {
        self.take(self.rest.find(is_end).unwrap_or(self.rest.len()))
    }

    fn next(&mut self) -> Result<Option<Token<'a>>, Flaw> {
        loop {
            self.take_until(|c| !c.is_whitespace());
            let token = match self.rest.chars().next() {
                None => return Ok(None),
                Some('#') => {
                    self.take_until(|c| c == '\n');
                    continue;
                }
                Some('[' | ']') if self.take(1) == "[" => Token::Open,
                Some('[' | ']') => Token::Close,
                Some('"') => {
                    let length = self.rest[1..]
                        .find('"')
                        .ok_or_else(|| Flaw::new(self.line, "this quote is never closed"))?;
                    Token::Text(self.take(length + 2).trim_matches('"'))
                }
                Some(_) => {
                    Token::Word(self.take_until(|c| c.is_whitespace() || "[]\"".contains(c)))
                }
            };
            return Ok(Some(token));
        }
    }
}

pub fn read(text: &str, builder: &mut Builder) -> Result<(), Flaw> {
    let mut tokens = Tokens {
        rest: text,
        line: 1,
    };
    // The node or edge that is open.
    let mut item = None;
    // The key and the line of each list that is open.
    let mut open: Vec<(&str, usize)> = Vec::new();
    while let Some(token) = tokens.next()? {
        let (key, line) = match token {
            Token::Close if open.pop().is_some() => continue,
            Token::Word(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => {
                (key, tokens.line)
            }
            _ => {
                return Err(Flaw::new(
                    tokens.line,
                    "a key must come here; is a value, a quote or a bracket missing or one too many?",
                ));
            }
        };
        match (tokens.next()?, &open[..], Kind::called(key)) {
            (Some(Token::Open), [_], kind) => {
                item = kind
                    .map(|kind| builder.begin_item(kind, line))
                    .transpose()?
            }
            (Some(Token::Open), [_, (outer, line)], Some(_)) => {
                return Err(Flaw::new(*line, format!("this {outer} is never closed")));
            }
            (Some(Token::Open), within, _) if within.len() >= MAX_DEPTH => {
                return Err(Flaw::new(
                    line,
                    format!("lists are nested over {MAX_DEPTH} deep"),
                ));
            }
            (Some(Token::Open), ..) => {}
            (Some(Token::Word(value) | Token::Text(value)), within, _) => {
                let value = decode_html_entities(value);
                let is = |name: &str| key.eq_ignore_ascii_case(name);
                match (within, item) {
                    ([], _) if is("creator") && value.starts_with("yFiles") => {
                        builder.mark_from_yed()
                    }
                    ([_], _) if is("directed") && direction(&value) == Some(true) => {
                        builder.mark_directed()
                    }
                    ([_, _], Some(item)) => builder.describe(item, key, &value, line)?,
                    ([_, _, (list, _)], Some(item))
                        if is("text") && list.eq_ignore_ascii_case("labelgraphics") =>
                    {
                        builder.add_drawn_label(item, &value, line)?
                    }
                    _ => {}
                }
                continue;
            }
            _ => return Err(Flaw::new(line, format!("{key} has no value"))),
        }
        open.push((key, line));
    }
    match open.last() {
        Some((key, line)) => Err(Flaw::new(*line, format!("this {key} is never closed"))),
        None => Ok(()),
    }
}
