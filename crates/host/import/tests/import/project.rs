//! A folder with input in it, and what an import makes of that.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;
use toml::{Table, Value};
use vtsim_import::{Import, ImportError, Variables};
use vtsim_plan::Scenario;

pub struct Project {
    folder: TempDir,
    environment: Variables,
    /// The first that was written.
    main_file: PathBuf,
}

pub struct Imported {
    pub plan: Scenario,
    pub toml: Table,
    pub is_private: bool,
    text: String,
    /// Each as `LINE: TEXT`.
    pub notes: Vec<String>,
}

impl Project {
    pub fn new(name: &str, content: impl AsRef<[u8]>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let main_file = folder.path().join(name);
        Self {
            folder,
            environment: Variables::new(),
            main_file,
        }
        .file(name, content)
    }

    pub fn compose(content: &str) -> Self {
        Self::new("compose.yaml", content)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.file_with_mode(name, content, 0o644)
    }

    pub fn private_file(self, name: &str, content: &str) -> Self {
        self.file_with_mode(name, content, 0o640)
    }

    pub fn program(self, name: &str) -> Self {
        self.file_with_mode(name, "#!/bin/sh\n", 0o755)
    }

    fn file_with_mode(self, name: &str, content: impl AsRef<[u8]>, mode: u32) -> Self {
        let file = self.folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(&file, content).unwrap();
        fs::set_permissions(file, Permissions::from_mode(mode)).unwrap();
        self
    }

    pub fn variable(mut self, name: &str, value: &str) -> Self {
        self.environment.insert(name.into(), value.into());
        self
    }

    fn destination(&self) -> PathBuf {
        self.folder.path().join("scenario.toml")
    }

    fn attempt(&self) -> Result<Import, ImportError> {
        vtsim_import::import(&self.main_file, &self.destination(), &self.environment)
    }

    /// The scenario must be valid and strict, and have each note as a comment.
    pub fn import(&self) -> Imported {
        let Import {
            scenario,
            notes,
            env_files,
            graph,
            is_private,
        } = self.attempt().unwrap();
        for file in env_files.into_iter().chain(graph) {
            fs::write(file.path, file.text).unwrap();
        }
        let plan = vtsim_scenario::parse(&scenario, &self.destination());
        let plan = plan.unwrap_or_else(|error| panic!("{error}\n{scenario}"));
        assert!(plan.is_strict);
        for note in &notes {
            let file = note.file.file_name().unwrap().display();
            assert!(
                scenario.contains(&format!("# NOTE {file}:{}: ", note.line)),
                "{note}"
            );
        }
        Imported {
            plan,
            toml: scenario.parse().unwrap(),
            is_private,
            text: scenario,
            notes: notes
                .iter()
                .map(|note| self.relative(format!("{}: {}", note.line, note.text)))
                .collect(),
        }
    }

    pub fn refusal(&self) -> String {
        self.relative(self.attempt().err().expect("it is refused").to_string())
    }

    fn relative(&self, text: String) -> String {
        text.replace(&format!("{}/", self.folder.path().display()), "")
    }
}

impl Imported {
    pub fn node(&self, name: &str) -> &Value {
        let mut nodes = self.toml["node"].as_array().unwrap().iter();
        nodes
            .find(|node| node["name"].as_str() == Some(name))
            .expect(name)
    }

    /// `expected` is TOML, with some of the node's keys. Its `env` leaves out what every node gets.
    #[track_caller]
    pub fn assert_node(&self, name: &str, expected: &str) {
        for (key, value) in expected.parse::<Table>().unwrap() {
            let mut found = self.node(name).get(&key).cloned();
            if let Some(Value::Table(variables)) = found.as_mut().filter(|_| key == "env") {
                variables.retain(|name, _| name != "VT_PROJECT" && !name.starts_with("CLAB_"));
            }
            assert_eq!(found, Some(value), "{name}: {key}");
        }
    }

    /// `expected` is TOML, with an inline table for each link.
    #[track_caller]
    pub fn assert_links(&self, expected: &str) {
        let expected: Table = format!("link = [{expected}]").parse().unwrap();
        assert_eq!(self.toml["link"].to_string(), expected["link"].to_string());
    }

    /// There must be as many notes as `starts`, and each must start so.
    #[track_caller]
    pub fn assert_notes(&self, starts: &[&str]) {
        let is_match = self
            .notes
            .iter()
            .zip(starts)
            .all(|(note, start)| note.starts_with(start));
        assert!(
            is_match && self.notes.len() == starts.len(),
            "{:#?}",
            self.notes
        );
    }

    #[track_caller]
    pub fn assert_hides(&self, secret: &str) {
        let shown = format!("{}{}", self.text, self.notes.join("\n"));
        assert!(!shown.contains(secret), "{shown}");
    }

    /// With those of its `env_file`.
    pub fn env(&self, name: &str) -> &Variables {
        let mut nodes = self.plan.nodes.iter();
        &nodes.find(|node| node.name == name).expect(name).env
    }

    pub fn names(&self) -> Vec<&str> {
        self.plan
            .nodes
            .iter()
            .map(|node| node.name.as_str())
            .collect()
    }

    pub fn setup(&self, name: &str) -> &str {
        self.node(name)["setup"].as_str().unwrap()
    }

    pub fn service(&self, name: &str, index: usize) -> &str {
        self.node(name)["services"][index].as_str().unwrap()
    }
}
