//! Runs the scripts that an import writes, with this machine's shell and small stand-ins for the
//! node's commands.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use vtsim_import::Variables;

use crate::project::{Imported, Project};

/// `flaky` fails twice, and so does `nc` as a client. The others print their arguments.
const COMMANDS: [(&str, &str); 10] = [
    ("vt-exec", r#"[ "$1" != --root ] || shift; exec "$@""#),
    ("vt-warn", r#"echo "warning: $1""#),
    ("cat", r#"exec /bin/cat "$@""#),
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

/// A value with all that a shell or a file of variables could take for syntax.
const AWKWARD: &str = " hunter2 'a' \"b\" #c $HOME `id` \\n * é\r\n\n";

/// Returns its status, and what it printed.
fn run(script: &str) -> (i32, String) {
    run_with(script, &Variables::new())
}

fn run_service(imported: &Imported, node: &str, index: usize) -> (i32, String) {
    run_with(imported.service(node, index), imported.env(node))
}

fn run_with(script: &str, env: &Variables) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    for (name, body) in COMMANDS {
        let file = folder.path().join(name);
        fs::write(&file, format!("#!/bin/sh\n{body}\n")).unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o755)).unwrap();
    }
    // A script would drop variables with odd names.
    symlink("/usr/bin/env", folder.path().join("vt-container")).unwrap();
    let output = Command::new("/bin/sh")
        .args([
            "-c",
            &script
                .replace("/.vtsim/bin/", "./")
                .replace("/etc/", "./")
                .replace("/.vtsim/", "./"),
        ])
        .env_clear()
        .envs(env)
        .env("PATH", ".:/usr/bin:/bin")
        .current_dir(folder.path())
        .output()
        .unwrap();
    assert!(output.stderr.is_empty(), "{output:?}");
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

/// One test, because a file that one thread is writing cannot be run while another thread forks.
#[test]
fn scripts_do_what_docker_would() {
    text_stays_text();
    a_node_waits_until_what_it_depends_on_is_ready();
    a_service_that_fails_is_restarted();
    a_crash_is_not_hidden();
    a_failed_start_up_command_is_only_warned_of();
    private_values_leave_the_words_as_they_were();
    private_values_leave_the_variables_as_they_were();
    containerlab_keeps_private_values_too();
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
    assert_eq!(run(imported.service("text", 0)).1, "[a#b][#c][$HOME]\n");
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
    assert_eq!(run(imported.setup("app")), (0, waits.into()));
    assert_eq!(imported.service("cache", 0), "exec vt-entrypoint");
    assert_eq!(run(imported.service("cache", 1)).1, "open 61001\n");
    assert_eq!(
        run(imported.service("db", 1)).1,
        "sleep 1.5\nsleep 1.5\nopen 61002\n"
    );
    assert_eq!(run(imported.service("job", 0)).1, "[migrate]\nopen 61003\n");
    let failed_job = imported.service("job", 0).replace("vt-entrypoint", "flaky");
    assert_eq!(run(&failed_job), (1, String::new()));
    assert!(
        imported
            .service("own", 1)
            .contains(" 30 vt-exec vt-healthcheck;")
    );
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
        (0, "sleep 1\nsleep 2\n".into())
    );
    assert_eq!(run(imported.service("once", 0)), (1, "sleep 1\n".into()));
}

fn a_crash_is_not_hidden() {
    let restarted = |script: &str| {
        let service =
            format!("{{image: a, entrypoint: [sh, -c, '{script}'], restart: 'on-failure:2'}}");
        let imported = Project::compose(&format!("services: {{a: {service}}}")).import();
        // The shell names the signal on stderr.
        run(&format!("exec 2>/dev/null\n{}", imported.service("a", 0)))
    };
    for (signal, status) in [("ILL", 132), ("ABRT", 134), ("BUS", 135), ("SEGV", 139)] {
        let crash = format!("ulimit -c 0; kill -{signal} $$$$");
        assert_eq!(restarted(&crash), (status, String::new()));
    }
    assert_eq!(restarted("exit 7"), (7, "sleep 1\nsleep 2\n".into()));
}

fn a_failed_start_up_command_is_only_warned_of() {
    let in_lab = |status| {
        let exec = format!("['false', echo on, sh -c 'exit {status}']");
        let lab = format!("topology: {{nodes: {{a: {{kind: linux, image: a, exec: {exec}}}}}}}");
        run_service(&Project::new("lab.yml", lab).import(), "a", 1)
    };
    let warning =
        |command: &str, status| format!("warning: the command `{command}` exited with {status}\n");
    for (status, ending) in [(2, 0), (139, 139)] {
        let last = warning(&format!("sh -c 'exit {status}'"), status);
        assert_eq!(
            in_lab(status),
            (
                ending,
                format!("sleep 1\n{}on\n{last}", warning("false", 1))
            )
        );
    }

    let in_session = |status| {
        let session = format!(
            "<scenario><devices><device id='1' name='a'>
             <services><service name='UserDefined'/></services></device></devices>
             <service_configurations><service name='UserDefined' node='1'>
             <startups><startup>echo 'on'; exit {status} # done</startup></startups>
             </service></service_configurations></scenario>"
        );
        run_service(&Project::new("session", session).import(), "a", 0)
    };
    for (status, ending) in [(2, 0), (139, 139)] {
        let warning = warning(&format!("echo 'on'; exit {status} # done"), status);
        assert_eq!(in_session(status), (ending, format!("on\n{warning}")));
    }
}

fn private_values_leave_the_words_as_they_were() {
    let imported = Project::compose(
        r#"
services:
  list:
    image: a
    command: ["$W", "it's=${W}$$1", ""]
    restart: always
    healthcheck: {test: [CMD, vt-entrypoint, "-p$W"]}
    configs: [{source: c, target: /etc/c}]
    secrets: [{source: s, target: /etc/s}]
  text:
    image: a
    command: a$FLAGS"z $PLAIN" \$PLAIN
    healthcheck: {test: "echo $PLAIN | tr h H "}
  dotted: {image: a, environment: [a.b=$W, c d=$W], entrypoint: printenv a.b 'c d'}
  many: {image: a, command: "$MANY"}
  waits:
    image: a
    depends_on: {list: {condition: service_healthy}, text: {condition: service_healthy}}
configs: {c: {content: "key=$W;"}}
secrets: {s: {environment: W}}
"#,
    )
    .private_file(".env", "PLAIN=hunter3\nMANY=1 2 3 4 5 6 7 8 9 x y")
    .variable("W", AWKWARD)
    .variable("FLAGS", r#"hunter4 'b c' '' "d\"\e" f\ "#)
    .import();
    imported.assert_hides("hunter");
    let printed = |node, index| run_service(&imported, node, index).1;
    assert_eq!(
        printed("list", 0),
        format!("[{AWKWARD}][it's={AWKWARD}$1][]\n")
    );
    assert_eq!(printed("list", 1), format!("[-p{AWKWARD}]\nopen 61002\n"));
    assert_eq!(
        printed("text", 0),
        "[ahunter4][b c][][d\"e][f z hunter3][hunter3]\n"
    );
    assert_eq!(printed("text", 1), "Hunter3\nopen 61002\n");
    assert_eq!(printed("dotted", 0), format!("{AWKWARD}\n{AWKWARD}\n"));
    assert_eq!(printed("many", 0), "[1][2][3][4][5][6][7][8][9][x][y]\n");
    let setup = imported.setup("list").replace("/.vtsim/bin/mkdir", ":");
    assert_eq!(
        run_with(&format!("{setup}cat c s"), imported.env("list")).1,
        format!("key={AWKWARD};{AWKWARD}")
    );
}

fn private_values_leave_the_variables_as_they_were() {
    let imported = Project::compose(
        "
services:
  own:
    image: a
    entrypoint: [sh, -c, 'echo $$0; env | grep -e ^VT_PRIV -e ^W= | sort', $W]
    environment: {W: own, VT_PRIVATE_1: own}
  default: {image: a, secrets: [s]}
secrets: {s: {environment: W}}
",
    )
    .variable("W", "hunter2")
    .import();
    assert_eq!(
        run_service(&imported, "own", 0).1,
        "hunter2\nVT_PRIVATE_1=own\nW=own\n"
    );
    assert_eq!(
        imported.service("default", 0),
        "unset VT_PRIVATE_1\nexec vt-entrypoint\n"
    );
}

fn containerlab_keeps_private_values_too() {
    let imported = Project::new(
        "lab.yml",
        "
topology:
  nodes:
    a:
      kind: linux
      image: a
      env-files: [a.env]
      cmd: -p $W
      exec: [ip key $W, 'vt-entrypoint __clabNodeName__:$W $$LATER']
",
    )
    .private_file("a.env", "OWN=hunter1")
    .variable("W", "hunter2")
    .import();
    imported.assert_hides("hunter");
    assert_eq!(imported.env("a")["OWN"], "hunter1");
    assert_eq!(run_service(&imported, "a", 0).1, "[-p][hunter2]\n");
    assert_eq!(
        run_service(&imported, "a", 1).1,
        "sleep 1\n[a:hunter2][$LATER]\n"
    );
    let setup = imported.setup("a").replace("/.vtsim/bin/sed", ":");
    let setup = setup.replace("\nip ", "\necho ");
    assert_eq!(run_with(&setup, imported.env("a")).1, "key hunter2\n");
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
        run(&format!(
            "printf '{lines}' >hosts\n{edits}\ncat hosts aliases"
        ))
        .1
    };
    let webs = "10.2.0.2 web1\n10.2.0.3 web2\n";
    assert_eq!(
        hosts("web"),
        format!("{webs}10.2.0.5 db-main\ndb-main db.main old sql store\n")
    );
    assert_eq!(
        hosts("db-main"),
        format!("{webs}10.1.0.5 db-main\n10.9.9.9 far\ndb-main db.main hidden old sql store\n")
    );
}
