//! A node's `sysctl` table. Only its kernel knows every name, so this refuses what none has.

use vtsim_plan::{FIRST_INTERFACE, Node, suggestion};

use crate::document::Value;
use crate::error::Mistake;

const TOP_FOLDERS: [&str; 10] = [
    "abi", "crypto", "debug", "dev", "fs", "kernel", "net", "sunrpc", "user", "vm",
];
/// Beside the interfaces, in the folders that have one entry for each.
const NOT_INTERFACES: [&str; 3] = ["all", "default", "lo"];
const MAX_SYSCTLS: usize = 1000;

/// Each with its path under /proc/sys, in the order of the file.
pub fn read(table: Value) -> Result<Vec<(String, String)>, Mistake> {
    let setting = |(path, value): (String, Value)| {
        let top = path.split('/').next().unwrap_or_default();
        let is_word =
            |word: &str| !["", ".", ".."].contains(&word) && !word.contains(char::is_control);
        if !TOP_FOLDERS.contains(&top) || !path.contains('/') || !path.split('/').all(is_word) {
            let hint = match suggestion(top, TOP_FOLDERS) {
                hint if hint.is_empty() || TOP_FOLDERS.contains(&top) => {
                    "; write its whole name, as in \"net.ipv4.ip_forward\"".into()
                }
                hint => hint,
            };
            return Err(value.mistake(format!("unknown sysctl {:?}{hint}", dotted(&path))));
        }
        let words: Result<Vec<_>, _> = value.one_or_many()?.into_iter().map(word).collect();
        Ok((path, words?.join(" ")))
    };
    entries(table)?.into_iter().map(setting).collect()
}

/// Refuses a sysctl for an interface that the node lacks.
pub fn check_interfaces(table: Value, node: &Node) -> Result<(), Mistake> {
    let named = node
        .configuration
        .interfaces
        .iter()
        .map(|interface| interface.name.as_str());
    let known: Vec<&str> = named
        .chain([FIRST_INTERFACE])
        .chain(NOT_INTERFACES)
        .collect();
    for (path, value) in entries(table)? {
        if let ["net", _, "conf" | "neigh", interface, _] = path.split('/').collect::<Vec<_>>()[..]
            && !known.contains(&interface)
        {
            return Err(value.mistake(format!(
                "unknown sysctl {:?}: {} has no interface {interface:?}; for one that `setup` makes, call sysctl there",
                dotted(&path),
                node.name
            )));
        }
    }
    Ok(())
}

fn dotted(path: &str) -> String {
    path.replace('/', ".")
}

/// A name without quotes comes as tables within tables.
fn entries(table: Value) -> Result<Vec<(String, Value)>, Mistake> {
    let (mut found, mut tables) = (Vec::new(), vec![(String::new(), table.table()?)]);
    while let Some((folder, inner)) = tables.pop() {
        for value in inner.values() {
            let path = match value.key.contains('/') {
                true => format!("{folder}{}", value.key),
                false => format!("{folder}{}", value.key.replace('.', "/")),
            };
            match value.table() {
                Ok(inner) => tables.push((path + "/", inner)),
                Err(_) => found.push((path, value)),
            }
            if found.len() + tables.len() > MAX_SYSCTLS {
                return Err(table.wrong(format!("has over {MAX_SYSCTLS} entries")));
            }
        }
    }
    found.sort_by_key(|(_, value)| value.offset());
    Ok(found)
}

fn word(value: Value) -> Result<String, Mistake> {
    match value.flag() {
        Ok(flag) => Ok(u8::from(flag).to_string()),
        Err(_) => value.quantity(|text| Ok(text.to_owned())),
    }
}
