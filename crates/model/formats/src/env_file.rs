//! Files of `NAME=value` lines, such as `.env`. The dotenv crates refuse spaces in a bare value,
//! and always expand variables.
//!
//! Such files hold passwords, so no error quotes any part of a line.

use std::iter;

use crate::flaw::Flaw;

const MALFORMED: &str = "this line is not of the form NAME=value";

#[derive(Clone, Copy, PartialEq)]
pub enum EnvSyntax {
    /// That of a scenario's `env_file`. A `$` is only text, and every name has a value.
    Scenario,
    /// A `:` may stand for the `=`. A value is a template, with `$$` for a `$` that is only text.
    Compose,
    /// Compose's `format: raw`, in which a value is all that follows the name.
    Raw,
}

pub struct Assignment<'a> {
    /// From 1.
    pub line: usize,
    pub name: &'a str,
    /// None if the name stands alone.
    pub value: Option<String>,
}

/// In the file's order, so a name may come twice.
pub fn read_env_file(
    text: &str,
    syntax: EnvSyntax,
) -> impl Iterator<Item = Result<Assignment<'_>, Flaw>> {
    let mut lines = text.lines().zip(1..);
    iter::from_fn(move || {
        let (text, line) = lines.find(|(text, _)| !is_blank_or_comment(text))?;
        let read = assignment(text, &mut lines.by_ref().map(|(text, _)| text), syntax);
        Some(match read {
            Ok((name, value)) => Ok(Assignment { line, name, value }),
            Err(cause) => Err(Flaw::new(line, cause)),
        })
    })
}

/// The line that [`EnvSyntax::Scenario`] reads as this variable, or None if no line has that name.
pub fn env_file_line(name: &str, value: &str) -> Option<String> {
    let escaped = value
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('$', r"\$")
        .replace('\n', r"\n")
        .replace('\r', r"\r");
    is_name(name).then(|| format!("{name}=\"{escaped}\"\n"))
}

fn is_blank_or_comment(text: &str) -> bool {
    matches!(text.trim_start().chars().next(), None | Some('#'))
}

fn is_name(name: &str) -> bool {
    !is_blank_or_comment(name) && !name.contains(|c: char| c.is_whitespace() || c == '=')
}

fn assignment<'a>(
    line: &'a str,
    more_lines: &mut impl Iterator<Item = &'a str>,
    syntax: EnvSyntax,
) -> Result<(&'a str, Option<String>), &'static str> {
    let split = match syntax {
        EnvSyntax::Scenario => Some(line.split_once('=').ok_or(MALFORMED)?),
        EnvSyntax::Compose | EnvSyntax::Raw => line.split_once(['=', ':']),
    };
    let (before, written) = split.unzip();
    let mut words = before.unwrap_or(line).split_whitespace();
    let name = match (words.next(), words.next(), words.next()) {
        (Some(name), None, _) | (Some("export"), Some(name), None) if is_name(name) => name,
        _ => return Err(MALFORMED),
    };
    let value = written.map(|written| value(written, more_lines, syntax));
    Ok((name, value.transpose()?))
}

fn value<'a>(
    written: &'a str,
    more_lines: &mut impl Iterator<Item = &'a str>,
    syntax: EnvSyntax,
) -> Result<String, &'static str> {
    if syntax == EnvSyntax::Raw {
        return Ok(written.into());
    }
    let is_compose = syntax == EnvSyntax::Compose;
    let mut letters = written.trim_start().chars();
    let Some(quote @ ('"' | '\'')) = letters.next() else {
        let after_tab = written.find("\t#").filter(|_| !is_compose);
        let comment = written.find(" #").into_iter().chain(after_tab).min();
        return Ok(written[..comment.unwrap_or(written.len())].trim().into());
    };
    let dollar = if is_compose { "$$" } else { "$" };
    let mut value = String::new();
    loop {
        match (letters.next(), quote) {
            (None, _) => {
                let next = more_lines.next().ok_or("this quote is never closed")?;
                letters = next.chars();
                value.push('\n');
            }
            (Some(letter), _) if letter == quote => break,
            (Some('$'), '\'') => value += dollar,
            (Some('\\'), _) => {
                let meaning = match (letters.clone().next(), quote) {
                    (Some('\''), '\'') => "'",
                    (Some('"'), '"') => "\"",
                    (Some('\\'), '"') => "\\",
                    (Some('n'), '"') => "\n",
                    (Some('r'), '"') => "\r",
                    (Some('t'), '"') => "\t",
                    (Some('$'), '"') => dollar,
                    _ => {
                        value.push('\\');
                        continue;
                    }
                };
                value += meaning;
                letters.next();
            }
            (Some(letter), _) => value.push(letter),
        }
    }
    match is_compose || is_blank_or_comment(letters.as_str()) {
        true => Ok(value),
        false => Err("text follows the closing quote; put a \\ before a quote in the value"),
    }
}
