//! `vtctl import` as a command. The crate vtsim-import tests what each file becomes.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

const COMPOSE: &str = "\
services:
  web:
    image: nginx:${TAG}
    volumes: ['./site.conf:/etc/site.conf']
    ports: ['80:80']
";

/// The shell's `TAG` is private here, because nothing but the container reads it.
const WITH_PRIVATE_VALUE: &str = "services: {db: {image: a, environment: [WORD=$TAG]}}";

/// Has the Compose file in `app`, and an empty folder `runs/first`.
fn project(compose: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in ["app", "runs/first"] {
        fs::create_dir_all(folder.path().join(name)).unwrap();
    }
    fs::write(folder.path().join("app/compose.yaml"), compose).unwrap();
    fs::write(folder.path().join("app/site.conf"), "").unwrap();
    folder
}

/// Returns the status, standard output and standard error.
fn import(folder: &TempDir, flags: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_vtctl"))
        .args(["import", "app/compose.yaml"])
        .args(flags)
        .env("TAG", "1.27")
        .current_dir(folder.path())
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

#[test]
fn the_scenario_is_printed_and_each_loss_is_named_twice() {
    let (status, scenario, notes) = import(&project(COMPOSE), &[]);
    assert_eq!(status, 0);
    assert!(
        scenario.contains("image = \"docker://nginx:1.27\""),
        "{scenario}"
    );
    assert!(scenario.contains("\"app/site.conf\""), "{scenario}");
    assert!(
        scenario.contains("# NOTE compose.yaml:5: ports is left out"),
        "{scenario}"
    );
    assert!(
        notes.starts_with("app/compose.yaml:5: note: web: ports is left out"),
        "{notes}"
    );
    assert_eq!(notes.lines().count(), 1);
}

#[test]
fn out_has_paths_for_its_own_folder_and_overwrites_nothing() {
    let folder = project(COMPOSE);
    let (flags, file) = (
        ["--out", "runs/first/s.toml"],
        folder.path().join("runs/first/s.toml"),
    );
    let (status, said, _) = import(&folder, &flags);
    assert_eq!((status, said.as_str()), (0, "wrote runs/first/s.toml\n"));
    assert!(
        fs::read_to_string(&file)
            .unwrap()
            .contains("\"../../app/site.conf\"")
    );
    vtsim_scenario::load(&file).unwrap();

    fs::write(&file, "mine").unwrap();
    let (status, _, error) = import(&folder, &flags);
    assert_eq!(status, 2);
    assert!(error.contains("cannot create runs/first/s.toml"), "{error}");
    assert_eq!(fs::read_to_string(&file).unwrap(), "mine");
}

fn mode(file: &Path) -> u32 {
    file.metadata().unwrap().permissions().mode() & 0o777
}

fn names_in(folder: &Path) -> Vec<String> {
    let entries = folder.read_dir().unwrap();
    let mut names: Vec<String> = entries
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn private_values_go_in_a_private_file_beside_the_scenario() {
    let folder = project(WITH_PRIVATE_VALUE);
    let (flags, runs) = (["--out", "runs/s.toml"], folder.path().join("runs"));
    let said = "wrote runs/s.toml\nwrote runs/s.db.env\n";
    assert_eq!(import(&folder, &flags), (0, said.into(), String::new()));
    assert_eq!(mode(&runs.join("s.db.env")), 0o600);
    let scenario = runs.join("s.toml");
    assert!(!fs::read_to_string(&scenario).unwrap().contains("1.27"));
    let plan = vtsim_scenario::load(&scenario).unwrap();
    assert_eq!(plan.nodes[0].env["WORD"], "1.27");

    assert_eq!(import(&folder, &flags).0, 2);
    assert_eq!(names_in(&runs), ["first", "s.db.env", "s.toml"]);
}

#[test]
fn a_printed_scenario_has_its_env_file_in_the_current_folder() {
    let folder = project(WITH_PRIVATE_VALUE);
    let own = folder.path().join("scenario.db.env");
    fs::write(&own, "mine").unwrap();
    let (status, scenario, said) = import(&folder, &[]);
    assert_eq!((status, said.as_str()), (0, "wrote scenario.db.2.env\n"));
    assert_eq!(mode(&folder.path().join("scenario.db.2.env")), 0o600);
    assert_eq!(fs::read_to_string(own).unwrap(), "mine");
    let plan = vtsim_scenario::parse(&scenario, &folder.path().join("any.toml")).unwrap();
    assert_eq!(plan.nodes[0].env["WORD"], "1.27");
}

#[test]
fn nothing_is_left_if_an_env_file_cannot_be_created() {
    let folder = project(WITH_PRIVATE_VALUE);
    // The env file's name is too long, and the scenario's is not.
    let out = format!("runs/first/{}.toml", "s".repeat(250));
    let (status, said, error) = import(&folder, &["--out", &out]);
    assert_eq!((status, said.as_str()), (2, ""));
    assert!(error.contains(".db.env: "), "{error}");
    assert_eq!(names_in(&folder.path().join("runs/first")), [""; 0]);
}

#[test]
fn the_scenario_of_a_private_file_is_private() {
    let folder = project(COMPOSE);
    let compose = folder.path().join("app/compose.yaml");
    fs::set_permissions(compose, Permissions::from_mode(0o640)).unwrap();
    assert_eq!(import(&folder, &["--out", "s.toml"]).0, 0);
    assert_eq!(mode(&folder.path().join("s.toml")), 0o600);
}

#[test]
fn bad_input_names_file_line_and_cause_and_writes_nothing() {
    let folder = project("services:\n  web:\n    user: me\n");
    let error = "app/compose.yaml:2: web has neither an image nor a build\n";
    assert_eq!(
        import(&folder, &["--out", "s.toml"]),
        (2, String::new(), error.into())
    );
    assert!(!folder.path().join("s.toml").exists());
}

#[test]
fn a_scenario_that_would_be_refused_is_kept_and_its_line_is_named() {
    let (status, scenario, error) =
        import(&project("services: {web: {image: a, user: 'a b'}}"), &[]);
    assert_eq!(status, 2);
    let line = scenario
        .lines()
        .position(|line| line.starts_with("user"))
        .unwrap()
        + 1;
    assert!(
        error.contains(&format!("the scenario needs an edit at line {line}: user")),
        "{error}"
    );
}
