//! The variables that a file such as `.env` sets, as Compose fills them in.

use std::path::Path;

use vtsim_formats::{Assignment, EnvSyntax, read_env_file};

use crate::input::Input;
use crate::place::{Note, Place, Result, Source};
use crate::privacy::{is_private_file, names_a_secret};
use crate::text::{Origin, Text};
use crate::variables::{Dialect, Expander, Scope, Variables};
use crate::yaml::{Content, Value};

pub struct EnvFile {
    pub variables: Scope,
    pub notes: Vec<Note>,
}

/// `named_at` is where the input names the file. Its values may use the variables of `outer`.
pub fn read(
    file: &Path,
    named_at: &Place,
    syntax: EnvSyntax,
    outer: &Scope,
    input: &Input,
) -> Result<EnvFile> {
    let text = input.read_named(file, named_at)?;
    parse(&text, file, is_private_file(file), syntax, outer, input)
}

/// The variables that the text of a `.env` sets, in a shell that has none.
pub fn parse_env_file(text: &str) -> Result<Variables> {
    let (file, outer, input) = (Path::new(".env"), Scope::new(), Input::default());
    let read = parse(text, file, false, EnvSyntax::Compose, &outer, &input)?;
    let variables = read.variables.into_iter();
    Ok(variables
        .map(|(name, value)| (name, value.as_str().into()))
        .collect())
}

fn parse(
    text: &str,
    file: &Path,
    is_private: bool,
    syntax: EnvSyntax,
    outer: &Scope,
    input: &Input,
) -> Result<EnvFile> {
    let source = Source::new(file);
    let (mut variables, mut notes) = (Scope::new(), Vec::new());
    for assignment in read_env_file(text, syntax) {
        let Assignment { line, name, value } =
            assignment.map_err(|flaw| Place::new(&source, flaw.line).error(flaw.cause))?;
        let place = Place::new(&source, line);
        let origin = match is_private || names_a_secret(name) {
            true => Origin::Private,
            false => Origin::EnvFile,
        };
        let value = match value.map(|written| Text::new(&written, origin)) {
            None => outer.get(name).cloned(),
            Some(written) if syntax == EnvSyntax::Raw => Some(written),
            Some(template) => {
                let expander = Expander {
                    scopes: &[outer, &variables],
                    dialect: Dialect::Compose,
                    input,
                };
                let mut value = Value::new(name, Content::Text(template), &place);
                expander.expand_tree(&mut value)?;
                notes.extend(unset_variables(&value, origin));
                Some(value.traced_text()?.clone())
            }
        };
        let bytes = value.as_ref().map_or(0, |value| value.as_str().len());
        input.spend(1, bytes, &place)?;
        variables.extend(value.map(|value| match origin {
            Origin::Private => (name.into(), value.into_private()),
            _ => (name.into(), value),
        }));
    }
    Ok(EnvFile { variables, notes })
}

/// In the password `pa$word`, what looks like a variable's name is a part of the secret.
fn unset_variables(value: &Value, origin: Origin) -> Vec<Note> {
    match origin == Origin::Private && !value.unset.is_empty() {
        true => vec![value.note(
            "uses a variable that is not set, which is taken as empty; write $$ for a dollar sign",
        )],
        false => value.unset_variables(),
    }
}
