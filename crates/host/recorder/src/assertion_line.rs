//! Reads a line of assertions: in our form, or in that of the Antithesis SDKs.
//!
//! A line that cannot be read may hide a failure. It fails the run unless what can be made out of it
//! shows that it does not.

use serde_json::{Deserializer, Map, Value};
use vtsim_results::AssertionKind;

const OUR_FORM: &str = r#"is not of the form {"always": "NAME", "condition": true}"#;
const OUR_KINDS: [(&str, AssertionKind); 2] = [
    ("always", AssertionKind::Always),
    ("sometimes", AssertionKind::Sometimes),
];
const SDK_KEY: &str = "antithesis_assert";
const SDK_FIELDS: [&str; 5] = ["assert_type", "hit", "must_hit", "message", "id"];

/// What one object says.
#[derive(Debug, PartialEq)]
pub struct Statement {
    pub kind: AssertionKind,
    pub name: String,
    /// None if it is only declared.
    pub holds: Option<bool>,
    pub must_be_reached: bool,
    pub details: Value,
}

#[derive(Debug, Default, PartialEq)]
pub struct Reading {
    pub statements: Vec<Statement>,
    /// What is wrong with the line.
    pub flaw: Option<&'static str>,
    pub may_hide_a_failure: bool,
}

/// As much of a statement as an object has.
#[derive(Default)]
struct Parts<'a> {
    kind: Option<AssertionKind>,
    name: Option<&'a str>,
    condition: Option<bool>,
    is_declaration: bool,
    must_be_reached: bool,
    details: Option<&'a Value>,
}

/// An SDK writes other objects too, which are passed over if the line `is_from_sdk`. A line that
/// `is_cut_off` by a power cut or a kill was never finished, so only what it has counts.
pub fn read(line: &str, is_from_sdk: bool, is_cut_off: bool) -> Reading {
    let mut reading = Reading::default();
    let objects: Result<Vec<Value>, _> = Deserializer::from_str(line).into_iter().collect();
    let objects = objects.unwrap_or_else(|_| {
        reading.flaw = Some("is not JSON");
        vec![salvage(line)]
    });
    for object in &objects {
        let (parts, flaw) = match (object.get(SDK_KEY), ours(object)) {
            (Some(fields), _) => (theirs(fields), "lacks a message, a type or a condition"),
            (None, parts) if is_from_sdk && parts.kind.is_none() => continue,
            (None, parts) => (parts, OUR_FORM),
        };
        match parts.statement() {
            Some(statement) => reading.statements.push(statement),
            None => {
                reading.flaw.get_or_insert(flaw);
                reading.may_hide_a_failure |= parts.may_fail(is_cut_off);
            }
        }
    }
    reading
}

impl Statement {
    pub fn is_failure(&self) -> bool {
        self.kind.can_fail() && self.holds == Some(false)
    }
}

impl Parts<'_> {
    fn statement(&self) -> Option<Statement> {
        Some(Statement {
            kind: self.kind?,
            name: self.name?.into(),
            holds: match self.is_declaration {
                true => None,
                false => Some(self.condition?),
            },
            must_be_reached: self.must_be_reached,
            details: self.details.cloned().unwrap_or_default(),
        })
    }

    fn may_fail(&self, is_cut_off: bool) -> bool {
        let holds = self.condition.unwrap_or(is_cut_off);
        !holds && !self.is_declaration && self.kind.is_none_or(AssertionKind::can_fail)
    }
}

fn ours(object: &Value) -> Parts<'_> {
    let mut kinds = OUR_KINDS.iter();
    let found = kinds.find_map(|(key, kind)| Some((*kind, object.get(key)?)));
    let condition = |value: &Value| match value {
        // A shell script puts its word in quotes. Any other could mean either.
        Value::String(text) => match &*text.to_lowercase() {
            "true" | "1" => Some(true),
            "false" | "0" | "" => Some(false),
            _ => None,
        },
        other => Some(is_truthy(other)),
    };
    Parts {
        kind: found.map(|(kind, _)| kind),
        name: found.and_then(|(_, name)| name.as_str()),
        condition: object.get("condition").and_then(condition),
        details: object.get("details"),
        ..Parts::default()
    }
}

fn theirs(fields: &Value) -> Parts<'_> {
    let condition = fields.get("condition").map(is_truthy);
    let must_hit = fields["must_hit"].as_bool();
    let kind = fields["assert_type"].as_str().map(str::to_lowercase);
    let (kind, condition) = match (kind.as_deref(), must_hit) {
        (Some("always"), _) => (Some(AssertionKind::Always), condition),
        (Some("sometimes"), _) => (Some(AssertionKind::Sometimes), condition),
        (Some("reachability"), Some(false)) => (Some(AssertionKind::Unreachable), Some(false)),
        (Some("reachability"), _) => (Some(AssertionKind::Reachable), Some(true)),
        _ => (None, condition),
    };
    Parts {
        kind,
        name: fields["message"].as_str().or(fields["id"].as_str()),
        condition,
        is_declaration: fields["hit"] == false,
        must_be_reached: kind == Some(AssertionKind::Always) && must_hit == Some(true),
        details: fields.get("details"),
    }
}

/// As in Python, whose SDK writes a condition as it is given.
fn is_truthy(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Bool(flag) => *flag,
        Value::Number(number) => number.as_f64() != Some(0.0),
        Value::String(text) => !text.is_empty(),
        Value::Array(items) => !items.is_empty(),
        Value::Object(entries) => !entries.is_empty(),
    }
}

/// An object with the fields that can still be found in a damaged line, and the line as its details.
fn salvage(line: &str) -> Value {
    let values_of = |key: &str| {
        let quoted = format!("\"{key}\"");
        let rests = line.split(&quoted).skip(1);
        let texts = rests.filter_map(|rest| rest.trim_start().strip_prefix(':'));
        let values = texts.filter_map(|text| Deserializer::from_str(text).into_iter().next()?.ok());
        Vec::<Value>::from_iter(values)
    };
    let mut fields = Map::from_iter([("details".into(), line.into())]);
    for key in OUR_KINDS.map(|(key, _)| key).into_iter().chain(SDK_FIELDS) {
        fields.extend(
            values_of(key)
                .into_iter()
                .next()
                .map(|value| (key.into(), value)),
        );
    }
    // Two lines may have run together.
    let least_true = values_of("condition")
        .into_iter()
        .min_by_key(|it| *it == true);
    fields.extend(least_true.map(|value| ("condition".into(), value)));
    match line.contains(SDK_KEY) || fields.contains_key("assert_type") {
        true => Value::from_iter([(SDK_KEY, fields)]),
        false => fields.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fails(line: &str, is_from_sdk: bool, is_cut_off: bool) -> bool {
        let reading = read(line, is_from_sdk, is_cut_off);
        reading.may_hide_a_failure || reading.statements.iter().any(Statement::is_failure)
    }

    fn of_sdk(rest: &str) -> String {
        format!(r#"{{"antithesis_assert": {{"assert_type": "always", "message": "m", {rest}}}}}"#)
    }

    #[test]
    fn a_condition_is_judged_by_its_truth() {
        for (values, is_false) in [
            (&["false", "null", "0", "0.0", "\"\"", "[]", "{}"][..], true),
            (&["true", "1", "-2.5", "[0]", "\"true\""], false),
        ] {
            for value in values {
                let ours = format!(r#"{{"always": "x", "condition": {value}}}"#);
                for line in [ours, of_sdk(&format!(r#""condition": {value}"#))] {
                    assert_eq!(fails(&line, true, false), is_false, "{line}");
                    assert_eq!(read(&line, true, false).flaw, None, "{line}");
                }
            }
        }
        assert!(fails(
            r#"{"always": "x", "condition": "False"}"#,
            false,
            false
        ));
    }

    #[test]
    fn a_damaged_line_fails_unless_it_is_seen_to_be_harmless() {
        for (line, is_failure) in [
            (
                r#"{"always": "x", "condition": false, "details": "key "k""}"#,
                true,
            ),
            (
                r#"{"always": "x", "condition": true, "details": "key "k""}"#,
                false,
            ),
            (r#"{"always": "x", "condition": }"#, true),
            (r#"{"always": "x", "condition": "no"}"#, true),
            (r#"{"always": "x"}"#, true),
            (r#"{"alwys": "x", "condition": false}"#, true),
            (
                r#"{"always": "x", "condition": true, {"condition": false}"#,
                true,
            ),
            (r#"{"sometimes": "x", "condition": }"#, false),
            ("{'always': 'x', 'condition': False}", true),
            ("lost a write", true),
            (
                &of_sdk(r#""condition": false, "details": {"x": NaN}"#),
                true,
            ),
            (
                &of_sdk(r#""condition": true, "details": {"x": NaN}"#),
                false,
            ),
            (&of_sdk(r#""hit": false, "details": {"x": NaN}"#), false),
            (&of_sdk(r#""hit": true"#), true),
        ] {
            assert_eq!(fails(line, false, false), is_failure, "{line}");
            assert!(read(line, false, false).flaw.is_some(), "{line}");
        }
    }

    #[test]
    fn other_output_of_an_sdk_and_an_unfinished_line_fail_nothing() {
        let setup = r#"{"antithesis_setup": {"status": "complete"}}"#;
        assert_eq!(read(setup, true, false), Reading::default());
        assert!(!fails(r#"{"event": {"rate": NaN}}"#, true, false));
        assert!(!fails(r#"{"always": "x", "cond"#, false, true));
        assert!(fails(
            r#"{"always": "x", "condition": false, "det"#,
            false,
            true
        ));
    }
}
