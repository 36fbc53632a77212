//! A node's `env_file`.

use std::collections::BTreeMap;
use std::fs;

use proptest::prelude::*;
use vtsim_formats::env_file_line;

/// The variables of a node with these `keys`, or the error as `FILE:LINE: CAUSE`.
fn variables(keys: &str, files: &[(&str, &str)]) -> Result<BTreeMap<String, String>, String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let scenario = format!("[[node]]\nname = 'a'\n{keys}");
    match vtsim_scenario::parse(&scenario, &folder.path().join("s.toml")) {
        Ok(mut plan) => Ok(plan.nodes.remove(0).env),
        Err(error) => Err(error
            .to_string()
            .replace(&format!("{}/", folder.path().display()), "")),
    }
}

fn of_file(text: &str) -> Result<BTreeMap<String, String>, String> {
    variables("env_file = 'a.env'", &[("a.env", text)])
}

fn map(pairs: &[(&str, &str)]) -> BTreeMap<String, String> {
    let owned = |&(name, value): &(&str, &str)| (name.into(), value.into());
    pairs.iter().map(owned).collect()
}

#[test]
fn later_files_win_and_env_goes_over_them() {
    let read = variables(
        "env_file = ['a.env', 'b.env']\nenv = { C = 'env' }",
        &[("a.env", "A=0\nA=a\nB=a\nC=a"), ("b.env", "B=b\nC=b")],
    );
    assert_eq!(read, Ok(map(&[("A", "a"), ("B", "b"), ("C", "env")])));
}

#[test]
fn a_file_is_read_as_people_save_it_and_nothing_is_expanded() {
    let text = r#"# A comment, with an 'open quote

export EXPORTED=1
  SPACED = two words  # comment
BARE=a#b=c\n$SPACED${SPACED}$$
EMPTY=
SINGLE=' $A "x" \n # it\'s' # comment
DOUBLE="$A \$ \"x\" \\ \t\d
# more"
Logging:Level=debug
"#;
    let text = format!("{text}export\tTABBED=1\t# comment");
    let expected = map(&[
        ("EXPORTED", "1"),
        ("SPACED", "two words"),
        ("BARE", r"a#b=c\n$SPACED${SPACED}$$"),
        ("EMPTY", ""),
        ("SINGLE", r#" $A "x" \n # it's"#),
        ("DOUBLE", "$A $ \"x\" \\ \t\\d\n# more"),
        ("Logging:Level", "debug"),
        ("TABBED", "1"),
    ]);
    let from_windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(of_file(&text), Ok(expected.clone()));
    assert_eq!(of_file(&from_windows), Ok(expected));
}

#[test]
fn an_error_has_the_file_and_the_line_but_no_value() {
    let malformed = "this line is not of the form NAME=value";
    let long = format!("B={}", "hunter2".repeat(20_000));
    for (line, cause) in [
        ("hunter2", malformed),
        ("=hunter2", malformed),
        ("B: hunter2=", malformed),
        ("B='hunter2\nC=1", "this quote is never closed"),
        (
            "B=\"hunter\"2\"",
            "text follows the closing quote; put a \\ before a quote in the value",
        ),
        (&long, "this variable is over Linux's limit of 128 KiB"),
    ] {
        let read = of_file(&format!("A=1\n{line}\n"));
        assert_eq!(read, Err(format!("a.env:2: {cause}")));
    }
    let missing = variables("env_file = 'gone.env'", &[]).unwrap_err();
    assert!(
        missing.starts_with("s.toml:3: gone.env: cannot read it"),
        "{missing}"
    );
}

#[test]
fn the_limit_on_variables_is_for_the_files_and_env_together() {
    let full: String = (0..1000).map(|index| format!("V{index}=\n")).collect();
    let with_env = |env| variables(&format!("env_file = 'a.env'\n{env}"), &[("a.env", &full)]);
    assert_eq!(with_env("env.V0 = 1").unwrap().len(), 1000);
    assert_eq!(
        with_env("env.W = 1").unwrap_err(),
        "s.toml:4: env gives the node over 1000 variables"
    );
    assert_eq!(
        of_file(&format!("{full}W=")).unwrap_err(),
        "a.env:1001: this line gives the node over 1000 variables"
    );
}

proptest! {
    #[test]
    fn any_value_that_is_written_is_read_back(
        value in r#"([\n\r\t "'#$\\{}=nrt\x1a\u{feff}\u{85}]|[^\x00]){0,20}"#
    ) {
        let line = env_file_line("A", &value).unwrap();
        prop_assert_eq!(of_file(&line), Ok(map(&[("A", &value)])));
    }
}
