//! A container's main process: its command, its user, and its variables.

use vtsim_formats::EnvSyntax;
use vtsim_plan::{CONTAINER, ENTRYPOINT, INIT};

use crate::draft::Node;
use crate::env_file;
use crate::input::Input;
use crate::place::Result;
use crate::privacy::names_a_secret;
use crate::shell::BIN;
use crate::text::{Origin, Text};
use crate::variables::Scope;
use crate::words::{self, Splitting};
use crate::yaml::Value;

/// As in Docker, a new entry point does away with the image's command too. The node must have
/// its variables already. If it `has_init`, the command is a child of process 1.
pub fn command_line(
    node: &mut Node,
    [entrypoint, command]: [Option<&Value>; 2],
    splitting: Splitting,
    has_init: bool,
) -> Result<String> {
    let mut split = |value: &Value| words::of(value, splitting, &mut node.notes);
    let arguments = command.map(&mut split).transpose()?.unwrap_or_default();
    let mut words = entrypoint.map_or(Ok(vec![ENTRYPOINT.into()]), split)?;
    if matches!(&words[..], [only] if only.as_str().is_empty()) {
        words.clear();
    }
    words.extend(arguments);
    if let (true, Some(entrypoint)) = (words.is_empty(), entrypoint) {
        node.notes.push(
            entrypoint
                .note("is empty and there is no command, so the image's own entry point runs"),
        );
        words.push(ENTRYPOINT.into());
    }
    if has_init {
        words.insert(0, INIT.into());
    }
    if words[0].as_str() != ENTRYPOINT {
        words.insert(0, CONTAINER.into());
    }
    // The shell of Debian's images drops variables with names such as `discovery.type`.
    let odd = node
        .env
        .iter()
        .filter(|(name, _)| !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'));
    let odd: Vec<Text> = odd
        .map(|(name, value)| Text::new(&format!("{name}={}", value.as_str()), value.origin()))
        .collect();
    if !odd.is_empty() {
        words = [
            vec![format!("{BIN}/env").as_str().into(), "--".into()],
            odd,
            words,
        ]
        .concat();
    }
    Ok(node.parameters.join(&words))
}

/// The image's entry point needs no mention, unless the node has `others`.
pub fn set_services(node: &mut Node, main: String, others: Vec<String>) {
    if !others.is_empty() || main != format!("exec {ENTRYPOINT}") {
        node.services = [vec![main], others].concat();
    }
}

pub fn set_user(node: &mut Node, value: &Value) -> Result<()> {
    // With "${UID}:${GID}", either may be empty.
    node.user = match value.text()?.trim().trim_end_matches(':') {
        "" => None,
        group if group.starts_with(':') => Some(format!("0{group}")),
        user => Some(user.into()),
    };
    Ok(())
}

/// An entry with no value takes that of `outer`.
pub fn add_variables(
    node: &mut Node,
    entries: &[Value],
    outer: &Scope,
    input: &Input,
) -> Result<()> {
    for entry in entries {
        let name = &entry.key;
        let value = match entry.is_null() {
            true => outer.get(name),
            false => Some(entry.traced_text()?),
        };
        let shown = if entry.has_private_key { "***" } else { name };
        match value {
            Some(value) if !name.is_empty() && !name.contains('=') => {
                input.spend(0, value.as_str().len(), &entry.place)?;
                let is_secret = names_a_secret(name) && value.origin() == Origin::EnvFile;
                let value = match is_secret || entry.has_private_key {
                    true => value.clone().into_private(),
                    false => value.clone(),
                };
                node.env.insert(name.clone(), value);
            }
            Some(_) => node.notes.push(entry.place.note(format!(
                "{shown:?} cannot name a variable, so it is left out"
            ))),
            None => {
                node.env.remove(name);
                let text = format!("the variable {shown} is not set, so it is left out");
                node.notes.push(entry.place.note(text));
            }
        }
    }
    Ok(())
}

/// Such files hold secrets, and so are often missing from a copy of a project.
pub fn add_env_file(
    node: &mut Node,
    path: &Value,
    syntax: EnvSyntax,
    outer: &Scope,
    input: &Input,
) -> Result<()> {
    let file = path.place.resolve(path.text()?);
    if !file.exists() {
        node.notes.push(path.place.note(format!(
            "{} does not exist, so its variables are left out",
            file.display()
        )));
        return Ok(());
    }
    let read = env_file::read(&file, &path.place, syntax, outer, input)?;
    node.env.extend(read.variables);
    node.notes.extend(read.notes);
    Ok(())
}
