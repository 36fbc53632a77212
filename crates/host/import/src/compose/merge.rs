//! Lays one part of a Compose file over another, as an override file and `extends` do.

use std::collections::BTreeMap;

use crate::place::Result;
use crate::yaml::{Content, Merging, Value};

/// Their lists are words of one command, so they are replaced and not added to.
const COMMANDS: [&str; 3] = ["command", "entrypoint", "test"];
/// Each may be one text or a list.
const LISTS: [&str; 4] = ["env_file", "tmpfs", "dns", "dns_search"];

/// Turns the keys of a service that may be lists or maps into maps, so that they merge by name.
pub fn normalize(service: &mut Value) -> Result<()> {
    for field in service
        .children_mut()
        .iter_mut()
        .filter(|field| !field.is_map())
    {
        let separator = match field.key.as_str() {
            "environment" | "sysctls" => Some('='),
            "depends_on" | "networks" => None,
            _ => continue,
        };
        let mut entries = Vec::new();
        for item in field.items().iter().filter(|item| !item.is_null()) {
            let text = item.traced_text()?;
            let (key, content) = match separator.and_then(|separator| text.split_once(separator)) {
                Some((key, value)) => (key, Content::Text(value)),
                None => (text.clone(), Content::Null),
            };
            entries.push(Value {
                key: key.as_str().into(),
                has_private_key: key.is_private(),
                content,
                ..item.clone()
            });
        }
        let mut unique = Vec::new();
        merge_entries(&mut unique, entries);
        field.content = Content::Map(unique);
    }
    Ok(())
}

pub fn merge(base: &mut Value, over: Value) {
    let key = over.key.as_str();
    let is_replaced = over.merging != Merging::Merge;
    let is_list = |value: &Value| matches!(value.content, Content::List(_));
    if !is_replaced && over.is_null() && !base.children().is_empty() {
        return;
    }
    if !is_replaced
        && !COMMANDS.contains(&key)
        && (is_list(base) && is_list(&over) || LISTS.contains(&key) && !over.is_map())
    {
        base.content = Content::List([base.items(), over.items()].concat());
        return;
    }
    match (&mut base.content, over) {
        (
            Content::Map(entries),
            Value {
                content: Content::Map(others),
                ..
            },
        ) if !is_replaced => merge_entries(entries, others),
        (_, over) => *base = over,
    }
}

fn merge_entries(entries: &mut Vec<Value>, others: Vec<Value>) {
    let mut positions: BTreeMap<String, usize> = entries
        .iter()
        .map(|entry| entry.key.clone())
        .zip(0..)
        .collect();
    for other in others {
        match positions.get(&other.key) {
            Some(&position) => merge(&mut entries[position], other),
            None => {
                positions.insert(other.key.clone(), entries.len());
                entries.push(other);
            }
        }
    }
}

/// Takes out whatever is tagged `!reset`, once it has replaced what was under it.
pub fn remove_resets(value: &mut Value) {
    if let Content::Map(children) | Content::List(children) = &mut value.content {
        children.retain(|child| child.merging != Merging::Reset);
        for child in children {
            remove_resets(child);
        }
    }
}

pub fn remove(map: &mut Value, key: &str) -> Option<Value> {
    let Content::Map(entries) = &mut map.content else {
        return None;
    };
    let position = entries.iter().position(|entry| entry.key == key)?;
    Some(entries.remove(position))
}
