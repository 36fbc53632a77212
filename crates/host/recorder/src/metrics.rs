//! The numbers that the nodes' programs report. The last of each name counts.

use std::collections::BTreeMap;

use serde_json::{Map, Value};
use vtsim_plan::NodeId;

/// These two are for one node.
const MAX_METRICS: usize = 1000;
const MAX_NAME_BYTES: usize = 100;
const FORM: &str = "is not a name and a number";

#[derive(Clone, Default)]
pub struct Metrics(BTreeMap<NodeId, BTreeMap<String, f64>>);

impl Metrics {
    /// An error says what is wrong with the line.
    pub fn add(&mut self, line: &str, node: NodeId) -> Result<(), &'static str> {
        let metrics = self.0.entry(node).or_default();
        for (name, value) in read(line).ok_or(FORM)? {
            if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
                return Err("needs a name of up to 100 bytes");
            } else if metrics.len() >= MAX_METRICS && !metrics.contains_key(&name) {
                return Err("has a new name, and there are 1,000 already");
            }
            metrics.insert(name, value);
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.values().map(BTreeMap::len).sum()
    }

    pub fn of(&self, node: NodeId) -> BTreeMap<String, f64> {
        self.0.get(&node).cloned().unwrap_or_default()
    }
}

/// `NAME 1.5`, `NAME=1.5`, `NAME: 1.5`, or an object of JSON with any number of them.
fn read(line: &str) -> Option<Vec<(String, f64)>> {
    if line.starts_with('{') {
        let entries = serde_json::from_str::<Map<String, Value>>(line)
            .ok()?
            .into_iter();
        return entries
            .map(|(name, value)| Some((name, value.as_f64()?)))
            .collect();
    }
    let is_separator = |letter: char| letter.is_whitespace() || "=:".contains(letter);
    let (name, value) = line.rsplit_once(is_separator)?;
    // A colon within a word, after a number or another colon, is part of a time or an address.
    let word = name
        .rsplit(|letter: char| letter.is_whitespace() || letter == '=')
        .next()?;
    let is_numeric = word
        .trim_start_matches(['+', '-', '.'])
        .starts_with(|first: char| first.is_ascii_digit());
    if line[name.len()..].starts_with(':') && (is_numeric || word.contains(':')) {
        return None;
    }
    let value = value.parse().ok().filter(|value: &f64| value.is_finite())?;
    Some(vec![(name.trim_end_matches(is_separator).into(), value)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_ways_to_write_a_number_are_read() {
        for line in [
            "a b 1.5",
            "a b=1.5",
            "a b = 15e-1",
            "a b:\t+1.5",
            r#"{"a b": 1.5}"#,
        ] {
            assert_eq!(read(line), Some(vec![("a b".into(), 1.5)]), "{line}");
        }
        assert_eq!(read("p99:5"), Some(vec![("p99".into(), 5.0)]));
        for line in [
            "took 1:30",
            "took=1:30",
            "at 12:30:45",
            "to 10.0.0.1:80",
            "to [::1]:80",
            "1.5",
            "a",
            "a 1,5",
            "a nan",
            "a 3 Mbit",
            r#"{"a": "1"}"#,
        ] {
            assert_eq!(read(line), None, "{line}");
        }
    }
}
