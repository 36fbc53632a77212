//! The assertions that the nodes' programs have reported, and how each has fared.

use std::collections::BTreeMap;

use serde_json::Value;
use vtsim_plan::VirtualTime;
use vtsim_report::chart::shortened;
use vtsim_results::{Assertion, AssertionKind, Cause, Failure, Occurrence};

use crate::assertion_line::Statement;

const MAX_ASSERTIONS: usize = 10_000;
/// Past that limit there is room for this many that fail.
const MAX_FURTHER_FAILURES: usize = 100;
const MAX_NAME_CHARS: usize = 300;
const MAX_DETAILS_CHARS: usize = 1000;

#[derive(Clone, Default)]
pub struct Assertions(BTreeMap<(AssertionKind, String), Assertion>);

impl Assertions {
    /// An error says why it is left out.
    pub fn add(
        &mut self,
        statement: &Statement,
        node: &str,
        at: VirtualTime,
    ) -> Result<(), &'static str> {
        let key = (statement.kind, shortened(&statement.name, MAX_NAME_CHARS));
        let room = MAX_ASSERTIONS + MAX_FURTHER_FAILURES * usize::from(statement.is_failure());
        if self.0.len() >= room && !self.0.contains_key(&key) {
            return Err("has a new name, and there are 10,000 already");
        }
        let assertion = (self.0.entry(key))
            .or_insert_with_key(|(kind, name)| Assertion::new(*kind, name.clone()));
        assertion.must_be_reached |= statement.must_be_reached;
        let Some(holds) = statement.holds else {
            return Ok(());
        };
        assertion.count += 1;
        assertion.held += u64::from(holds);
        let first = match holds {
            true => &mut assertion.first_held,
            false if statement.kind.can_fail() => &mut assertion.first_failure,
            false => return Ok(()),
        };
        // The lines of two nodes need not come in the order of their times.
        let time_ns = at.as_nanos();
        if (first.as_ref()).is_none_or(|first| (time_ns, node) < (first.time_ns, &first.node)) {
            *first = Some(Occurrence {
                time_ns,
                node: node.into(),
                details: details_of(&statement.details),
            });
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn list(&self) -> Vec<Assertion> {
        self.0.values().cloned().collect()
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.0.values().filter_map(|assertion| {
            let first = assertion.first_failure.as_ref()?;
            let cause = Cause::Assertion {
                kind: assertion.kind,
                name: assertion.name.clone(),
            };
            let details = first.details.as_ref().map(|text| format!(": {text}"));
            let at = VirtualTime::from_nanos(first.time_ns);
            let text = format!("{cause} at {at}{}", details.unwrap_or_default());
            Some(Failure::new(cause, &first.node, at, &text))
        })
    }
}

fn details_of(details: &Value) -> Option<String> {
    let text = match details {
        Value::Null => return None,
        Value::Object(entries) if entries.is_empty() => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    Some(shortened(&text, MAX_DETAILS_CHARS))
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::assertion_line::read;

    fn add(all: &mut Assertions, line: &str, nanos: u64) -> Result<(), &'static str> {
        all.add(
            &read(line, true, false).statements[0],
            "a",
            VirtualTime::from_nanos(nanos),
        )
    }

    fn of_sdk(kind: &str, must_hit: bool, hit: bool, condition: bool) -> String {
        let fields = serde_json::json!({
            "assert_type": kind, "must_hit": must_hit, "hit": hit, "condition": condition,
            "message": "m", "id": "m", "details": {},
        });
        serde_json::json!({"antithesis_assert": fields}).to_string()
    }

    #[test]
    fn the_earliest_failure_counts_whenever_it_comes() {
        let mut all = Assertions::default();
        for (condition, nanos) in [(true, 1), (false, 9), (false, 5), (false, 7)] {
            let line = format!(r#"{{"always":"x","condition":{condition},"details":[{nanos}]}}"#);
            add(&mut all, &line, nanos).unwrap();
        }
        assert_eq!(all.list()[0].verdict(), "failed in 3 of 4 checks");
        let texts: Vec<_> = all.failures().map(|failure| failure.text).collect();
        assert_eq!(texts, [r#"a: always "x" failed at 5ns: [5]"#]);
    }

    #[test]
    fn a_catalogue_declares_and_only_a_hit_can_fail() {
        let mut all = Assertions::default();
        let kinds = [
            ("always", true),
            ("reachability", false),
            ("sometimes", true),
            ("reachability", true),
        ];
        let states = |all: &Assertions| -> Vec<_> {
            let list = all.list().into_iter();
            list.map(|it| (it.has_failed(), it.never_held())).collect()
        };
        for (kind, must_hit) in kinds {
            add(&mut all, &of_sdk(kind, must_hit, false, false), 0).unwrap();
        }
        let (quiet, failed, unseen) = ((false, false), (true, false), (false, true));
        assert_eq!(states(&all), [unseen, quiet, unseen, unseen]);
        for (kind, must_hit) in kinds {
            add(&mut all, &of_sdk(kind, must_hit, true, false), 0).unwrap();
        }
        assert_eq!(states(&all), [failed, failed, unseen, quiet]);
    }

    #[test]
    fn a_failure_counts_past_the_limit_on_names() {
        let mut all = Assertions::default();
        let mut add = |name: usize, holds: bool| {
            add(
                &mut all,
                &format!(r#"{{"always":"{name}","condition":{holds}}}"#),
                0,
            )
        };
        (0..MAX_ASSERTIONS).for_each(|name| add(name, true).unwrap());
        assert!(add(MAX_ASSERTIONS, true).is_err());
        add(MAX_ASSERTIONS, false).unwrap();
        assert_eq!(all.failures().count(), 1);
    }
}
