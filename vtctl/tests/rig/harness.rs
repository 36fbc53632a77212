//! Starts vtctl on a scenario and reads what it leaves.

mod browser;
mod folders;
mod measures;
mod processes;
mod shared;
mod terminal;

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::{Arc, LazyLock};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;
use vtsim_rig::{Builder, Parts, temporary_prefix};
use vtsim_runner::BuildDisplay;

pub use browser::*;
pub use folders::*;
pub use measures::*;
pub use processes::*;
pub use shared::*;
pub use terminal::*;

pub const US: i64 = 1_000;
pub const MS: i64 = 1_000_000;
pub const S: i64 = 1_000_000_000;

/// Only there so that a hang fails.
const PATIENCE: Duration = Duration::from_secs(1200);

/// The folder of the optimised guest programs, with the rig built too.
pub static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap();
    let mut build = Command::new(env!("CARGO"));
    build.args([
        "build",
        "--quiet",
        "--release",
        "--package",
        "vtsim-probe",
        "--package",
        "vtsim-pdes",
        "--package",
        "vtsim-psx",
        "--target-dir",
    ]);
    assert!(build.arg(target).status().unwrap().success());
    assert!(vtctl().arg("setup").status().unwrap().success());
    target.join("release")
});

pub fn parts() -> Parts {
    Builder::new(Arc::default(), &BuildDisplay).parts().unwrap()
}

pub fn vtctl() -> Command {
    Command::new(env!("CARGO_BIN_EXE_vtctl"))
}

/// A folder that outlasts the tests, for what is slow to make.
pub fn scratch(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(&folder).unwrap();
    folder
}

pub fn shell(folder: &Path, script: &str) {
    let output = Command::new("sh")
        .args(["-ec", script])
        .current_dir(folder)
        .output()
        .unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
}

pub fn example(name: &str) -> String {
    fs::read_to_string(format!("{}/../examples/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

pub fn lab(name: &str) -> String {
    fs::read_to_string(format!(
        "{}/tests/rig/labs/{name}",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap()
}

/// Runs a scenario from `labs`, with the `data` files that it names, to a passing end.
pub fn run_lab(name: &str, data: &[&str], flags: &[&str]) -> Run {
    run_from(lab, name, data, flags)
}

/// Runs an example, with the `data` files that it names, to a passing end.
pub fn run_example(name: &str, data: &[&str], flags: &[&str]) -> Run {
    run_from(example, name, data, flags)
}

fn run_from(read: fn(&str) -> String, name: &str, data: &[&str], flags: &[&str]) -> Run {
    let contents: Vec<String> = data.iter().map(|name| read(name)).collect();
    let files: Vec<_> = data
        .iter()
        .copied()
        .zip(contents.iter().map(String::as_bytes))
        .collect();
    let mut run = Run::start_with_files(&read(name), flags, &files);
    run.pass();
    run
}

/// So that a scenario's `programs` can name the guest programs.
fn path_with_programs() -> String {
    format!("{}:{}", PROGRAMS.display(), std::env::var("PATH").unwrap())
}

pub struct Run {
    folder: TempDir,
    pub child: Child,
}

impl Run {
    pub fn start(scenario: &str, flags: &[&str]) -> Self {
        Self::start_with_files(scenario, flags, &[])
    }

    pub fn start_with_files(scenario: &str, flags: &[&str], files: &[(&str, &[u8])]) -> Self {
        Self::start_from(vtctl(), scenario, flags, files)
    }

    pub fn start_from(
        mut vtctl: Command,
        scenario: &str,
        flags: &[&str],
        files: &[(&str, &[u8])],
    ) -> Self {
        vtctl.args(["run", "test.toml"]).args(flags);
        Self::spawn(vtctl, scenario, files)
    }

    /// `words` are `explore` or `sweep`, and its flags.
    pub fn start_many(mut vtctl: Command, scenario: &str, words: &str) -> Self {
        vtctl.args(words.split(' '));
        vtctl.args(["test.toml", "--out", "test.out"]);
        Self::spawn(vtctl, scenario, &[])
    }

    fn spawn(mut vtctl: Command, scenario: &str, files: &[(&str, &[u8])]) -> Self {
        // A shared run is never dropped. With this prefix its folder goes when the process ends.
        let folder = TempDir::with_prefix(format!("{}test, ", temporary_prefix())).unwrap();
        for (name, bytes) in files.iter().chain([&("test.toml", scenario.as_bytes())]) {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(&path, bytes).unwrap();
            fs::set_permissions(path, PermissionsExt::from_mode(0o755)).unwrap();
        }
        let child = vtctl
            .env("PATH", path_with_programs())
            .current_dir(&folder)
            .stdout(File::create(folder.path().join("stdout")).unwrap())
            .stderr(File::create(folder.path().join("stderr")).unwrap())
            .spawn()
            .unwrap();
        Self { folder, child }
    }

    /// With `script` running in Dom0, where it has vtctl and the guest programs.
    pub fn start_with_script(scenario: &str, flags: &[&str], script: &str) -> Self {
        let programs = [
            PROGRAMS.join("vtsim-probe"),
            env!("CARGO_BIN_EXE_vtctl").into(),
        ];
        let mut flags = [flags, &["--dom0-script", "script"]].concat();
        flags.extend(
            programs
                .iter()
                .flat_map(|program| ["--dom0-program", program.to_str().unwrap()]),
        );
        let script = format!("until vtctl lvt >/dev/null 2>&1; do sleep 1; done\n{script}");
        Self::start_with_files(scenario, &flags, &[("script", script.as_bytes())])
    }

    /// Another command in the same folder, to its end.
    pub fn again(&self, words: &str) -> Output {
        let mut vtctl = vtctl();
        vtctl.args(words.split(' ')).current_dir(&self.folder);
        vtctl.env("PATH", path_with_programs()).output().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// vtctl's one child, once it has one of this name.
    pub fn child_called(&mut self, name: &str) -> Pid {
        let (list, mut child) = (
            format!("/proc/{0}/task/{0}/children", self.child.id()),
            String::new(),
        );
        self.wait_for(name, |_| {
            child = fs::read_to_string(&list).unwrap_or_default().trim().into();
            fs::read_to_string(format!("/proc/{child}/comm"))
                .is_ok_and(|found| found.starts_with(name))
        });
        Pid::from_raw(child.parse().unwrap())
    }

    #[track_caller]
    pub fn assert_printed(&self, text: &str) {
        let printed = self.printed("stdout") + &self.printed("stderr");
        assert!(printed.contains(text), "no {text:?} in:\n{printed}");
    }

    /// Runs it to the end. It must pass, with no frame late.
    pub fn passing(scenario: &str, flags: &[&str]) -> Self {
        let mut run = Self::start(scenario, flags);
        run.pass();
        run
    }

    pub fn pass(&mut self) {
        self.finish(0, "passed");
        assert_eq!(self.summary()["frames"]["late"], 0);
        assert!(self.number("/frames/max_error_ns") <= US);
    }

    pub fn end_with(&mut self, status: i32) {
        self.wait_for("vtctl to end", |run| {
            run.child.try_wait().unwrap().is_some()
        });
        let printed = self.printed("stdout") + &self.printed("stderr");
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{printed}");
    }

    pub fn finish(&mut self, status: i32, outcome: &str) {
        self.end_with(status);
        let summary = self.summary();
        assert_eq!(summary["outcome"], outcome);
        let dropped = summary["frames"]["dropped"].as_object().unwrap().values();
        let dropped: i64 = dropped.map(|count| count.as_i64().unwrap()).sum();
        let accounted =
            self.number("/frames/delivered") + self.number("/frames/in_flight") + dropped;
        assert_eq!(self.number("/frames/sent"), accounted);
    }

    pub fn wait_for(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) {
        let began = Instant::now();
        loop {
            let has_ended = self.child.try_wait().unwrap().is_some();
            if condition(self) {
                return;
            }
            let is_hopeless = has_ended || began.elapsed() > PATIENCE;
            assert!(
                !is_hopeless,
                "gave up waiting for {what}\n{}",
                self.printed("stderr")
            );
            sleep(Duration::from_millis(50));
        }
    }

    pub fn out(&self) -> PathBuf {
        self.folder.path().join("test.out")
    }

    /// vtctl's own `stdout` or `stderr`.
    pub fn printed(&self, stream: &str) -> String {
        fs::read_to_string(self.folder.path().join(stream)).unwrap()
    }

    pub fn file(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.out().join(path)).unwrap_or_default()).into()
    }

    pub fn stdout(&self, node: &str) -> String {
        self.file(&format!("nodes/{node}/stdout"))
    }

    /// What the node left in /out under this name.
    pub fn left(&self, node: &str, name: &str) -> String {
        self.file(&format!("nodes/{node}/out/{name}"))
    }

    pub fn numbers(&self, node: &str) -> Vec<i64> {
        let text = self.stdout(node);
        text.split_whitespace()
            .map(|word| word.parse().expect(&text))
            .collect()
    }

    /// Null if there is no such file yet.
    pub fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.file(path)).unwrap_or_default()
    }

    pub fn summary(&self) -> Value {
        serde_json::from_str(&self.file("summary.json")).unwrap()
    }

    /// Those of the summary. Each must also have been printed, and be in the report.
    pub fn warnings(&self) -> Vec<String> {
        let warnings: Vec<String> =
            serde_json::from_value(self.summary()["warnings"].take()).unwrap();
        let report = self.file("report.html");
        for warning in &warnings {
            self.assert_printed(warning);
            let escapes = [
                ("&", "&amp;"),
                ("<", "&lt;"),
                (">", "&gt;"),
                ("\"", "&quot;"),
            ];
            let escaped = escapes
                .iter()
                .fold(warning.clone(), |text, (from, to)| text.replace(from, to));
            assert!(report.contains(&escaped), "{warning}");
        }
        warnings
    }

    pub fn number(&self, pointer: &str) -> i64 {
        self.summary()
            .pointer(pointer)
            .and_then(Value::as_i64)
            .expect(pointer)
    }

    pub fn try_command(&self, arguments: &[&str]) -> Output {
        vtctl()
            .args(arguments)
            .arg("--run")
            .arg(self.out())
            .output()
            .unwrap()
    }

    /// A live command that must succeed.
    pub fn command(&self, arguments: &[&str]) -> String {
        let output = self.try_command(arguments);
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success(),
            "{arguments:?}: {errors}\n{}",
            self.printed("stderr")
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn clocks(&self) -> Value {
        serde_json::from_str(&self.command(&["lvt", "--json"])).unwrap()
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// Waits until no process is in the group that `leader` began.
pub fn assert_group_ends(leader: Pid) {
    let is_alive = |process: fs::DirEntry| {
        let stat = fs::read_to_string(process.path().join("stat")).unwrap_or_default();
        let fields: Vec<&str> = stat.rsplit(") ").next().unwrap().split(' ').collect();
        matches!(fields[..], [state, _, group, ..] if state != "Z" && group == leader.to_string())
    };
    assert_soon(&format!("the end of group {leader}"), || {
        !fs::read_dir("/proc").unwrap().flatten().any(is_alive)
    });
}

#[track_caller]
pub fn assert_soon(what: &str, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed().as_secs() < 10, "gave up waiting for {what}");
        sleep(Duration::from_millis(50));
    }
}
