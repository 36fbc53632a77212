//! Files of `NAME=value` lines, in Compose's dialect. The dotenv crates differ from it: they refuse
//! spaces in a bare value, and know no `${NAME:-default}`.

use std::path::Path;

use crate::input::Input;
use crate::place::{Note, Place, Result, Source};
use crate::variables::{Dialect, Expander, Variables};
use crate::yaml::{Content, Value};

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// With quotes, comments after a value, and variables.
    Compose,
    /// A value is all that follows the `=`.
    Raw,
}

pub struct EnvFile {
    pub variables: Variables,
    pub notes: Vec<Note>,
}

/// `named_at` is where the input names the file. Its values may use the variables of `outer`.
pub fn read(
    file: &Path,
    named_at: &Place,
    format: Format,
    outer: &Variables,
    input: &Input,
) -> Result<EnvFile> {
    parse(
        &input.read_named(file, named_at)?,
        file,
        format,
        outer,
        input,
    )
}

/// The variables that the text of a `.env` sets, in a shell that has none.
pub fn parse_env_file(text: &str) -> Result<Variables> {
    let file = parse(
        text,
        Path::new(".env"),
        Format::Compose,
        &Variables::new(),
        &Input::default(),
    )?;
    Ok(file.variables)
}

fn parse(
    text: &str,
    file: &Path,
    format: Format,
    outer: &Variables,
    input: &Input,
) -> Result<EnvFile> {
    let source = Source::new(file);
    let (mut variables, mut notes) = (Variables::new(), Vec::new());
    let mut lines = text.lines().zip(1..);
    while let Some((line, number)) = lines.next() {
        let (line, place) = (line.trim_start(), Place::new(&source, number));
        if line.is_empty() || line.starts_with('#') {
            continue;
        }

        let line = line.strip_prefix("export ").unwrap_or(line);
        let (name, written) = match line.split_once(['=', ':']) {
            Some((name, written)) => (name.trim(), Some(written)),
            None => (line.trim(), None),
        };
        if name.is_empty() || name.contains(char::is_whitespace) {
            return Err(place.error("this line is not of the form NAME=value"));
        }
        let value = match written {
            None => outer.get(name).cloned(),
            Some(written) if format == Format::Raw => Some(written.into()),
            Some(written) => {
                let template = unquote(written, &mut lines.by_ref().map(|(line, _)| line));
                let template = template.ok_or_else(|| place.error("this quote is never closed"))?;
                let expander = Expander {
                    scopes: &[outer, &variables],
                    dialect: Dialect::Compose,
                    input,
                };
                let mut value = Value::new(name, Content::Text(template), &place);
                expander.expand_tree(&mut value)?;
                notes.extend(value.unset_variables());
                value.as_text().map(String::from)
            }
        };
        input.spend(1, value.as_ref().map_or(0, String::len), &place)?;
        variables.extend(value.map(|value| (name.into(), value)));
    }
    Ok(EnvFile { variables, notes })
}

/// The value, with `$$` for each dollar sign that is only text. Quotes may go on into `more_lines`.
fn unquote<'a>(written: &'a str, more_lines: &mut impl Iterator<Item = &'a str>) -> Option<String> {
    let mut letters = written.trim_start().chars();
    let Some(quote @ ('"' | '\'')) = letters.next() else {
        let value = written
            .split_once(" #")
            .map_or(written, |(value, _comment)| value);
        return Some(value.trim().into());
    };
    let mut value = String::new();
    loop {
        match (letters.next(), quote) {
            (None, _) => {
                letters = more_lines.next()?.chars();
                value.push('\n');
            }
            (Some(letter), _) if letter == quote => return Some(value),
            (Some('$'), '\'') => value += "$$",
            (Some('\\'), _) => {
                let meaning = match (letters.clone().next(), quote) {
                    (Some('\''), '\'') => "'",
                    (Some('"'), '"') => "\"",
                    (Some('\\'), '"') => "\\",
                    (Some('n'), '"') => "\n",
                    (Some('r'), '"') => "\r",
                    (Some('t'), '"') => "\t",
                    (Some('$'), '"') => "$$",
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
}
