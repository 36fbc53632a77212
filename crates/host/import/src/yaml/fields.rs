//! A map from which a reader takes the keys that it carries over, so that the rest can be named.

use super::value::Value;
use crate::place::{Note, Result};

/// Keys that nothing in a scenario can stand for, and why.
const REASONS: [(&[&str], &str); 10] = [
    (
        &["ports"],
        "nodes reach each other's ports directly, and the host reaches none",
    ),
    (
        &[
            "cap_add",
            "cap-add",
            "cap_drop",
            "privileged",
            "security_opt",
        ],
        "a node is a whole machine, in which root may do anything",
    ),
    (
        &["labels", "annotations"],
        "no Docker runs that could read them",
    ),
    (
        &["logging", "log_driver", "log_opt"],
        "output goes to the run's folder",
    ),
    (
        &["devices", "gpus"],
        "a node has none of the host's devices",
    ),
    (&["netem"], "give the [[link]] a latency, loss or bandwidth"),
    (&["pcap_enabled", "pcap_capture_size"], "run with --pcap"),
    (&["volumes_from"], "nodes cannot share a disk"),
    (&["stdin_open"], "a service's input is empty"),
    (&["mac_address", "mac"], "vtsim chooses the MAC addresses"),
];

pub struct Fields<'a> {
    /// What comes before each key in a note, such as `deploy.`.
    prefix: String,
    left: Vec<&'a Value>,
}

impl<'a> Fields<'a> {
    /// For a map that needs no naming, since notes stand beside what it describes.
    pub fn of(map: &'a Value) -> Result<Self> {
        Self::with_prefix(Some(map), String::new())
    }

    pub fn with_prefix(map: Option<&'a Value>, prefix: String) -> Result<Self> {
        let entries = map.map_or(Ok(&[][..]), Value::entries)?;
        let left = entries.iter().collect();
        Ok(Self { prefix, left })
    }

    /// A key with no value counts as missing.
    pub fn take(&mut self, key: &str) -> Option<&'a Value> {
        let index = self.left.iter().position(|entry| entry.key == key)?;
        Some(self.left.remove(index)).filter(|value| !value.is_null())
    }

    pub fn take_text(&mut self, key: &str) -> Result<Option<&'a str>> {
        self.take(key).map(Value::text).transpose()
    }

    pub fn take_flag(&mut self, key: &str) -> Result<Option<bool>> {
        self.take(key).map(Value::flag).transpose()
    }

    pub fn take_items(&mut self, key: &str) -> &'a [Value] {
        self.take(key).map_or(&[], Value::items)
    }

    pub fn take_entries(&mut self, key: &str) -> Result<&'a [Value]> {
        self.take(key).map_or(Ok(&[]), Value::entries)
    }

    pub fn take_fields(&mut self, key: &str) -> Result<Self> {
        Self::with_prefix(self.take(key), format!("{}{key}.", self.prefix))
    }

    /// Takes `key` only if it has one of these values, which ask for what a node has anyway.
    pub fn accept(&mut self, key: &str, values: &[&str]) {
        let is_accepted = |text: &str| values.iter().any(|value| value.eq_ignore_ascii_case(text));
        self.left
            .retain(|entry| entry.key != key || !entry.as_text().is_some_and(is_accepted));
    }

    /// A note for each key that was not taken. Those that start with `x-` mean nothing by themselves.
    pub fn rest(self) -> Vec<Note> {
        let matters = |entry: &&Value| !entry.items().is_empty() && !entry.key.starts_with("x-");
        let note = |entry: &Value| {
            let reason = REASONS
                .iter()
                .find(|(keys, _)| keys.contains(&entry.key.as_str()));
            let reason = reason
                .map(|(_, reason)| format!(": {reason}"))
                .unwrap_or_default();
            entry
                .place
                .note(format!("{}{} is left out{reason}", self.prefix, entry.key))
        };
        self.left
            .iter()
            .copied()
            .filter(matters)
            .map(note)
            .collect()
    }
}
