//! Private values reach the node, and are in neither the scenario nor a message. `scripts` runs the
//! commands that use them.

use crate::project::Project;

#[test]
fn values_from_the_shell_and_from_private_files_go_in_an_env_file() {
    let imported = Project::compose(
        "
services:
  db:
    image: db:${TAG}
    env_file: [own.env, open.env, {path: raw.env, format: raw}]
    environment:
      URL: db://me:${WORD}@db
      FROM_SHELL:
      FALLBACK: ${NONE:-plain}
      BEATEN: plain
      Section:Name: $WORD
  plain: {image: a}
",
    )
    .private_file(".env", "TAG=7\nWORD=hunter1")
    .private_file("own.env", "OWN=hunter2\nBEATEN=hunter3")
    .private_file("raw.env", "RAW='hunter4' $x")
    .file("open.env", "OPEN=plain\nDERIVED=a-$WORD")
    .variable("FROM_SHELL", "hunter5")
    .import();
    imported.assert_hides("hunter");
    imported.assert_node(
        "db",
        "image = 'docker://db:7'
         env_file = 'scenario.db.env'
         env = { FALLBACK = 'plain', BEATEN = 'plain', OPEN = 'plain' }",
    );
    for (name, value) in [
        ("URL", "db://me:hunter1@db"),
        ("Section:Name", "hunter1"),
        ("DERIVED", "a-hunter1"),
        ("OWN", "hunter2"),
        ("RAW", "'hunter4' $x"),
        ("FROM_SHELL", "hunter5"),
    ] {
        assert_eq!(imported.env("db")[name], value);
    }
    assert_eq!(imported.node("plain").get("env_file"), None);
}

#[test]
fn a_file_that_all_may_read_stays_inline_except_for_its_secrets() {
    let imported = Project::compose(
        "
services:
  a:
    image: a
    env_file: a.env
    command: go $LEVEL $api_token
    environment: {ROOT_PASSWORD: $WORD, WRITTEN_SECRET: here}
",
    )
    .file(".env", "LEVEL=3\napi_token=hunter1\nWORD=hunter2")
    .file("a.env", "KEYBOARD=us\nPGPASSWORD=hunter3\nAPIKEY2=hunter4")
    .import();
    imported.assert_hides("hunter");
    imported.assert_node("a", "env = { KEYBOARD = 'us', WRITTEN_SECRET = 'here' }");
    assert!(imported.service("a", 0).ends_with(" go 3 \"${1}\"\n"));
    assert_eq!(imported.env("a")["ROOT_PASSWORD"], "hunter2");
    assert_eq!(imported.env("a")["PGPASSWORD"], "hunter3");
}

#[test]
fn notes_do_not_quote_private_values() {
    let imported = Project::compose(
        "services:
  a: {image: a, environment: ['$WORD'], secrets: [s]}
secrets: {s: {environment: $WORD}}
include: ['https://$WORD@example.org/a.git']",
    )
    .private_file(".env", "WORD=hunter1\n\nOTHER=pa$hunter2")
    .import();
    imported.assert_hides("hunter");
    imported.assert_notes(&[
        "3: OTHER uses a variable that is not set",
        "2: a: /run/secrets/s is left out: the variable *** is not set",
        "2: a: the variable *** is not set",
        "4: include of https://***@example.org/a.git is left out",
    ]);
}

#[test]
fn errors_do_not_quote_private_values() {
    let refusal = |check: &str, dot_env: &str| {
        Project::compose(&format!(
            "services:\n  a: {{image: a, healthcheck: {check}}}\n  \
             b: {{image: a, depends_on: {{a: {{condition: service_healthy}}}}}}"
        ))
        .private_file(".env", dot_env)
        .refusal()
    };
    assert_eq!(
        refusal("{interval: 1$W}", "W=hunter"),
        "compose.yaml:2: interval must be a duration such as 10s or 1m30s, not \"1***\""
    );
    assert_eq!(
        refusal("{disable: $W}", "W=hunter"),
        "compose.yaml:2: disable must be true or false, not \"***\""
    );
    for line in ["W=a${2hunter}", "W=a${hunter?2}"] {
        assert_eq!(
            refusal("{}", line),
            ".env:1: a ${…} in this value is no variable that is set; write $$ for a dollar sign"
        );
    }
}

#[test]
fn an_env_file_takes_a_name_that_no_file_has() {
    let project = Project::compose("services: {a: {image: a, environment: [W]}}")
        .file("scenario.a.env", "W=mine")
        .variable("W", "new");
    let imported = project.import();
    imported.assert_node("a", "env_file = 'scenario.a.2.env'");
    assert_eq!(imported.env("a")["W"], "new");
}

#[test]
fn a_scenario_is_private_if_a_file_that_it_copies_from_is() {
    let text = "services: {a: {image: a}}";
    let is_private = |name| {
        let project = Project::compose(text).private_file(name, text);
        project.import().is_private
    };
    assert!(is_private("compose.yaml"));
    assert!(is_private("compose.override.yaml"));
    assert!(!is_private("unrelated.yaml"));
}
