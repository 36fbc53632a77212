//! Runs the scripts that an import writes, with this machine's shell and small stand-ins for the
//! node's commands.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::project::Project;

/// `flaky` fails twice, and so does `nc` as a client. The others print their arguments.
const COMMANDS: [(&str, &str); 7] = [
    ("vt-entrypoint", r#"printf '[%s]' "$@"; echo"#),
    ("flaky", r#"echo >>tries; [ "$(wc -l <tries)" -gt 2 ]"#),
    (
        "nc",
        r#"[ "$1" = -ll ] && echo "open $3" || { flaky && echo "reached $3 $4"; }"#,
    ),
    ("sleep", r#"echo "sleep $1""#),
    ("timeout", r#"shift 3; exec "$@""#),
    ("sed", r#"exec /bin/sed "$@""#),
    ("env", r#"exec /usr/bin/env "$@""#),
];

/// Returns whether it succeeded, and what it printed.
fn run(script: &str) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, body) in COMMANDS {
        let file = folder.path().join(name);
        fs::write(&file, format!("#!/bin/sh\n{body}\n")).unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let output = Command::new("/bin/sh")
        .args([
            "-c",
            &script.replace("/.vtsim/bin/", "./").replace("/etc/", "./"),
        ])
        .env("PATH", ".:/usr/bin:/bin")
        .current_dir(folder.path())
        .output()
        .unwrap();
    assert!(output.stderr.is_empty(), "{output:?}");
    (
        output.status.success(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

/// One test, because a file that one thread is writing cannot be run while another thread forks.
#[test]
fn scripts_do_what_docker_would() {
    text_stays_text();
    a_node_waits_until_what_it_depends_on_is_ready();
    a_service_that_fails_is_restarted();
    peers_are_known_by_their_aliases_on_a_shared_network();
}

fn text_stays_text() {
    let imported = Project::compose(
        r#"
services:
  list:
    image: a
    command: ["$$(id); `id`", "it's \"x\"", "", "*", "a\n'''\\", '"""']
    configs: [{source: c, target: /etc/c}]
  text: {image: a, command: "a#b #c $$HOME > 'x y' && z"}
  dotted: {image: a, environment: [a.b=c d], entrypoint: printenv a.b}
configs: {c: {content: "%s '$$(id)'\n"}}
"#,
    )
    .import();
    assert_eq!(
        run(imported.service("list", 0)).1,
        "[$(id); `id`][it's \"x\"][][*][a\n'''\\][\"\"\"]\n"
    );
    assert_eq!(
        run(imported.service("text", 0)).1,
        "[a#b][#c][$HOME][>][x y][&&][z]\n"
    );
    assert_eq!(run(imported.service("dotted", 0)).1, "c d\n");
    let write = imported.setup("list").split_once('\n').unwrap().1;
    assert_eq!(run(&format!("{write}cat c")).1, "%s '$(id)'\n");
}

fn a_node_waits_until_what_it_depends_on_is_ready() {
    let imported = Project::compose(
        "
services:
  app:
    image: a
    depends_on:
      cache: {condition: service_started}
      db: {condition: service_healthy}
      job: {condition: service_completed_successfully}
      own: {condition: service_healthy}
  cache: {image: a}
  db: {image: a, healthcheck: {test: [CMD-SHELL, flaky || exit 1], interval: 1s500ms, timeout: 2s}}
  job: {image: a, command: migrate}
  own: {image: a}
",
    )
    .import();
    let waits = "sleep 0.5\nsleep 0.5\nreached cache 61001\nreached db 61002\nreached job 61003\nreached own 61002\n";
    assert_eq!(run(imported.setup("app")), (true, waits.into()));
    assert_eq!(imported.service("cache", 0), "exec vt-entrypoint");
    assert_eq!(run(imported.service("cache", 1)).1, "open 61001\n");
    assert_eq!(
        run(imported.service("db", 1)).1,
        "sleep 1.5\nsleep 1.5\nopen 61002\n"
    );
    assert_eq!(run(imported.service("job", 0)).1, "[migrate]\nopen 61003\n");
    let failed_job = imported.service("job", 0).replace("vt-entrypoint", "flaky");
    assert_eq!(run(&failed_job), (false, String::new()));
    assert!(imported.service("own", 1).contains(" 30 vt-healthcheck;"));
}

fn a_service_that_fails_is_restarted() {
    let imported = Project::compose(
        "
services:
  always: {image: a, entrypoint: flaky, restart: always}
  once: {image: a, entrypoint: flaky, restart: 'on-failure:1'}
",
    )
    .import();
    assert_eq!(
        run(imported.service("always", 0)),
        (true, "sleep 1\nsleep 2\n".into())
    );
    assert_eq!(
        run(imported.service("once", 0)),
        (false, "sleep 1\nsleep 0\n".into())
    );
}

fn peers_are_known_by_their_aliases_on_a_shared_network() {
    let imported = Project::compose(
        "
services:
  web: {image: a, scale: 2, networks: [b], links: ['db.main:old']}
  db.main:
    image: a
    container_name: store
    extra_hosts: {far: 10.9.9.9}
    networks:
      a: {ipv4_address: 10.1.0.5, aliases: [hidden]}
      b: {ipv4_address: 10.2.0.5, aliases: [sql]}
networks: {a: , b: }
",
    )
    .import();
    let hosts = |node| {
        let lines = imported
            .plan
            .hosts
            .iter()
            .filter(|(address, name)| address.is_ipv4() && !name.contains("-eth"));
        let lines: String = lines
            .map(|(address, name)| format!("{address} {name}\n"))
            .collect();
        let edits = imported.setup(node).split("# Wait").next().unwrap();
        run(&format!("printf '{lines}' >hosts\n{edits}\ncat hosts")).1
    };
    let webs = "10.2.0.2 web1 web\n10.2.0.3 web2 web\n";
    assert_eq!(
        hosts("web"),
        format!("{webs}10.2.0.5 db-main db.main old sql store\n")
    );
    assert_eq!(
        hosts("db-main"),
        format!("{webs}10.1.0.5 db-main db.main hidden old sql store\n10.9.9.9 far\n")
    );
}
