//! Bad input is refused with its file, line and cause, and so is input past a limit.

use crate::project::Project;

#[track_caller]
fn assert_refused(text: &str, line: usize, cause: &str) {
    let refusal = Project::new("in", text).refusal();
    assert!(
        refusal.starts_with(&format!("in:{line}: ")) && refusal.contains(cause),
        "{refusal}"
    );
}

#[test]
fn a_file_of_another_kind_is_refused() {
    assert_refused("", 1, "this is not a Compose file");
    assert_refused(
        "apiVersion: v1\nkind: Pod\n",
        1,
        "this is not a Compose file",
    );
    assert_refused("\n<graphml/>", 2, "its root is <graphml>");
    assert_refused("node n1 {\n}\n", 1, ".imn");
    assert_refused("topology:\n{{- range $i := seq 2 }}\n", 1, "Go template");
}

#[test]
fn a_mistake_in_a_compose_file_has_its_line() {
    for (line, cause) in [
        ("\tuser: x", "not valid YAML"),
        ("    image: b", "image is given twice"),
        ("    user: *nobody", "*nobody has no &nobody"),
        ("    user: &me [*me]", "inside the value that it stands for"),
        ("    command: [!x, y]", "the tag !x is not known"),
        ("    user: \u{1b}", "control character"),
        ("    user: ${WHO:?say who}", "WHO must be set (say who)"),
        ("    user: ${WHO", "has no }"),
        ("    user: ${1}", "is not a variable"),
        (
            "    command: echo 'x",
            "command has a quote that is never closed",
        ),
        (
            "    environment: [a: b]",
            "put text that has \": \" in quotes",
        ),
        ("    mem_limit: lots", "must be a size"),
        ("    scale: -1", "must be a whole number"),
        ("    networks: [n]", "the network n is not defined"),
        ("    depends_on: [b]", "a depends on b, which is no service"),
        ("    extends: a", "goes round in a circle"),
        (
            "    extends: {file: gone, service: a}",
            "gone: cannot read it",
        ),
        ("include: [in]", "goes round in a circle"),
        ("  b: {user: x}", "b has neither an image nor a build"),
        ("  b: {image: '${NAME}'}", "set the variable NAME"),
        ("  b: {image: a, depends_on: [b]}", "b can never start"),
    ] {
        assert_refused(
            &format!("services:\n  a:\n    image: a\n{line}\n"),
            4,
            cause,
        );
    }
    let project = Project::compose("services: {a: {image: a}}").file(".env", "A=1\nB='open\n");
    assert_eq!(project.refusal(), ".env:2: this quote is never closed");
}

#[test]
fn a_mistake_in_a_topology_has_its_line() {
    let lab = |link| {
        format!(
            "topology:\n  nodes: {{a: {{kind: linux, image: a}}}}\n  links:\n    - endpoints: {link}\n"
        )
    };
    assert_refused(&lab("[a:eth1, b:eth1]"), 4, "there is no node \"b\"");
    assert_refused(
        &lab("[a:eth1, a:eth0]"),
        4,
        "it is the management interface",
    );
    assert_refused(&lab("[a:eth1]"), 4, "must have two");
}

#[test]
fn a_mistake_in_a_session_has_its_line() {
    let session = |link| {
        format!(
            "<scenario><devices><device id='1'/><device id='2'/></devices>\n<links>{link}</links></scenario>"
        )
    };
    assert_refused(
        &session("<link node1='3' node2='1'/>"),
        2,
        "no device or network has the id 3",
    );
    assert_refused(
        &session("<link node1='1' node2='2'><iface1/><iface2/><options delay='5ms'/></link>"),
        2,
        "delay must be a number",
    );
    assert_refused(&session("<link>"), 2, "not well-formed XML");
}

#[test]
fn aliases_that_multiply_are_refused() {
    let mut aliases = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..40 {
        aliases += &format!(
            "a{level}: &a{level} [{}]\n",
            format!("*a{}, ", level - 1).repeat(10)
        );
    }
    assert_refused(&aliases, 6, "over the limit of 500000 values");
}

#[test]
fn variables_that_double_are_refused() {
    let mut doubling = "A0=0123456789\n".to_owned();
    for level in 1..40 {
        doubling += &format!("A{level}=$A{0}$A{0}\n", level - 1);
    }
    assert!(
        Project::compose("services:")
            .file(".env", doubling)
            .refusal()
            .contains("32 MiB of text")
    );
}

#[test]
fn deep_nesting_is_refused() {
    assert_refused(&"[".repeat(100_000), 1, "nested over 50 deep");
    assert_refused(&"<a>".repeat(100_000), 1, "nested over 50 deep");
    assert_refused(
        &format!("services: {}{}", "${A:-".repeat(99), "}".repeat(99)),
        1,
        "nested over 50 deep",
    );
}

#[test]
fn each_repair_counts_towards_the_limit_of_text() {
    let repairs = format!("a: [{}]", "-,".repeat(1 << 20));
    assert_refused(&repairs, 1, "32 MiB of text");
}

#[test]
fn too_many_documents_nodes_or_bytes_are_refused() {
    assert_refused(&"--- a\n".repeat(101), 101, "over 100 documents");
    assert_refused(
        "services: {a: {image: a, scale: 10001}}",
        1,
        "over 10000 nodes",
    );
    assert_eq!(
        Project::new("in", "#".repeat((8 << 20) + 1)).refusal(),
        "in: it is over the limit of 8 MiB"
    );
}
