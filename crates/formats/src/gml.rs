//! GML: keys with values, and lists of them in square brackets. Lists inside a node or an edge,
//! such as `graphics`, are skipped.

use crate::Flaw;
use crate::graph::{Graph, Kind, MAX_DEPTH};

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

pub fn read(text: &str) -> Result<Graph, Flaw> {
    let (mut tokens, mut graph) = (
        Tokens {
            rest: text,
            line: 1,
        },
        Graph::default(),
    );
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
            (Some(Token::Open), [_], Some(kind)) => graph.begin_item(kind, line)?,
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
                if let [_, (item, _)] = within
                    && let Some(kind) = Kind::called(item)
                {
                    graph.describe(kind, key, &html_escape::decode_html_entities(value), line)?;
                }
                graph.is_directed |=
                    within.len() == 1 && key.eq_ignore_ascii_case("directed") && value == "1";
                continue;
            }
            _ => return Err(Flaw::new(line, format!("{key} has no value"))),
        }
        open.push((key, line));
    }
    match open.last() {
        Some((key, line)) => Err(Flaw::new(*line, format!("this {key} is never closed"))),
        None => Ok(graph),
    }
}
