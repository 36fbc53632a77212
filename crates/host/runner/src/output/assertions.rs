//! The assertions that the nodes' programs report: in our form, and in that of the Antithesis SDKs.

use std::collections::BTreeMap;

use serde_json::Value;
use vtsim_plan::{Span, VirtualTime};
use vtsim_report::chart::shortened;
use vtsim_report::findings::{Assertion, AssertionKind, Failure, Occurrence};

const MOST_ASSERTIONS: usize = 10_000;
const LONGEST_NAME_CHARS: usize = 300;
const LONGEST_DETAILS_CHARS: usize = 1000;
const OUR_FORM: &str = r#"is not of the form {"always": "NAME", "condition": true}"#;

/// What one line says.
#[derive(Debug, PartialEq)]
struct Claim<'a> {
    kind: AssertionKind,
    name: &'a str,
    /// None if the line only declares it.
    holds: Option<bool>,
    details: &'a Value,
}

#[derive(Default)]
pub struct Assertions(BTreeMap<(AssertionKind, String), Assertion>);

impl Assertions {
    /// An SDK writes other objects too, which are passed over if the line `is_from_sdk`. An error
    /// says what is wrong with the line.
    pub fn add(
        &mut self,
        line: &str,
        is_from_sdk: bool,
        node: &str,
        at: VirtualTime,
    ) -> Result<(), &'static str> {
        let object: Value = serde_json::from_str(line).map_err(|_| "is not JSON")?;
        let claim = match (object.get("antithesis_assert"), ours(&object)) {
            (Some(fields), _) => theirs(fields).ok_or("lacks a message, a type or a condition")?,
            (None, Some(claim)) => claim,
            (None, None) if is_from_sdk && !names_a_kind(&object) => return Ok(()),
            (None, None) => return Err(OUR_FORM),
        };
        let key = (claim.kind, shortened(claim.name, LONGEST_NAME_CHARS));
        if self.0.len() >= MOST_ASSERTIONS && !self.0.contains_key(&key) {
            return Err("has a new name, and there are 10,000 already");
        }
        let assertion = (self.0.entry(key))
            .or_insert_with_key(|(kind, name)| Assertion::new(*kind, name.clone()));
        let Some(holds) = claim.holds else {
            return Ok(());
        };
        assertion.count += 1;
        assertion.held += u64::from(holds);
        let first = match holds {
            true => &mut assertion.first_held,
            false if claim.kind.can_fail() => &mut assertion.first_failure,
            false => return Ok(()),
        };
        // The lines of two nodes need not come in the order of their times.
        let time_ns = at.as_nanos();
        if (first.as_ref()).is_none_or(|first| (time_ns, node) < (first.time_ns, &first.node)) {
            *first = Some(Occurrence {
                time_ns,
                node: node.into(),
                details: details_of(claim.details),
            });
        }
        Ok(())
    }

    pub fn list(&self) -> Vec<Assertion> {
        self.0.values().cloned().collect()
    }

    pub fn failures(&self) -> impl Iterator<Item = Failure> {
        self.0.values().filter_map(|assertion| {
            let first = assertion.first_failure.as_ref()?;
            let cause = format!("{} failed", assertion.title());
            let details = first.details.as_ref().map(|text| format!(": {text}"));
            let (node, at) = (&first.node, Span::from_nanos(first.time_ns));
            Some(Failure {
                text: format!("{node}: {cause} at {at}{}", details.unwrap_or_default()),
                cause,
                node: node.clone(),
                time_ns: first.time_ns,
            })
        })
    }
}

const OUR_KINDS: [(&str, AssertionKind); 2] = [
    ("always", AssertionKind::Always),
    ("sometimes", AssertionKind::Sometimes),
];

fn names_a_kind(object: &Value) -> bool {
    OUR_KINDS.iter().any(|(key, _)| object.get(key).is_some())
}

fn ours(object: &Value) -> Option<Claim<'_>> {
    let (key, kind) = OUR_KINDS
        .iter()
        .find(|(key, _)| object.get(key).is_some())?;
    Some(Claim {
        kind: *kind,
        name: object[key].as_str()?,
        holds: Some(object["condition"].as_bool()?),
        details: &object["details"],
    })
}

fn theirs(fields: &Value) -> Option<Claim<'_>> {
    let condition = fields["condition"].as_bool();
    let (kind, holds) = match &*fields["assert_type"].as_str()?.to_lowercase() {
        "always" => (AssertionKind::Always, condition),
        "sometimes" => (AssertionKind::Sometimes, condition),
        "reachability" if fields["must_hit"] == false => (AssertionKind::Unreachable, Some(false)),
        "reachability" => (AssertionKind::Reachable, Some(true)),
        _ => return None,
    };
    Some(Claim {
        kind,
        name: fields["message"].as_str().or(fields["id"].as_str())?,
        holds: match fields["hit"] == false {
            true => None,
            false => Some(holds?),
        },
        details: &fields["details"],
    })
}

fn details_of(details: &Value) -> Option<String> {
    let text = match details {
        Value::Null => return None,
        Value::Object(entries) if entries.is_empty() => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    Some(shortened(&text, LONGEST_DETAILS_CHARS))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(all: &mut Assertions, line: &str, nanos: u64) -> Result<(), &'static str> {
        all.add(line, true, "a", VirtualTime::from_nanos(nanos))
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
        assert_eq!(states(&all), [quiet, quiet, unseen, unseen]);
        for (kind, must_hit) in kinds {
            add(&mut all, &of_sdk(kind, must_hit, true, false), 0).unwrap();
        }
        assert_eq!(states(&all), [failed, failed, unseen, quiet]);
    }

    #[test]
    fn a_line_that_could_hide_a_failure_is_refused() {
        let mut all = Assertions::default();
        let setup = r#"{"antithesis_setup": {"status": "complete"}}"#;
        assert_eq!(add(&mut all, setup, 0), Ok(()));
        assert_eq!(all.add(setup, false, "a", VirtualTime::ZERO), Err(OUR_FORM));
        for line in [
            "always",
            r#"{"always": "x"}"#,
            r#"{"always": "x", "condition": "false"}"#,
            r#"{"antithesis_assert": {"assert_type": "always", "message": "x"}}"#,
        ] {
            assert!(add(&mut all, line, 0).is_err(), "{line}");
        }
        assert_eq!(all.list(), []);
    }
}
