//! A node's variables: those of its `env_file`, and over them those of its `env`.

use std::collections::BTreeMap;

use vtsim_formats::{Assignment, EnvSyntax, Flaw, read_env_file};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;

/// Linux refuses to start a program with a longer one.
const MAX_VARIABLE_BYTES: usize = (128 << 10) - 2;
const TOO_LONG: &str = "is over Linux's limit of 128 KiB";
const MAX_VARIABLES: usize = 1000;

type Variables = BTreeMap<String, String>;

pub fn read(node: &Table, folder: &Folder) -> Result<Variables, Mistake> {
    let mut variables = Variables::new();
    let files = node.read("env_file", Value::one_or_many)?;
    for file in files.unwrap_or_default() {
        folder.read(file, |text| add_file(&mut variables, text))?;
    }
    if let Some(env) = node.get("env") {
        for entry in env.table()?.values() {
            variables.insert(entry.key.into(), inline_value(entry)?);
        }
        if variables.len() > MAX_VARIABLES {
            return Err(env.wrong(format!("gives the node over {MAX_VARIABLES} variables")));
        }
    }
    Ok(variables)
}

/// The values may be passwords, so an error has only their line.
fn add_file(variables: &mut Variables, text: &str) -> Result<(), Flaw> {
    for assignment in read_env_file(text, EnvSyntax::Scenario) {
        let Assignment { line, name, value } = assignment?;
        let value = value.unwrap_or_default();
        if name.len() + value.len() > MAX_VARIABLE_BYTES {
            return Err(Flaw::new(line, format!("this variable {TOO_LONG}")));
        }
        variables.insert(name.into(), value);
        if variables.len() > MAX_VARIABLES {
            let cause = format!("this line gives the node over {MAX_VARIABLES} variables");
            return Err(Flaw::new(line, cause));
        }
    }
    Ok(())
}

fn inline_value(entry: Value) -> Result<String, Mistake> {
    if entry.key.is_empty() || entry.key.contains(['=', '\0']) {
        return Err(entry.mistake(format!("{:?} cannot name a variable", entry.key)));
    }
    match entry.quantity(|text| Ok(text.to_owned()))? {
        text if entry.key.len() + text.len() > MAX_VARIABLE_BYTES => Err(entry.wrong(TOO_LONG)),
        text => Ok(text),
    }
}
