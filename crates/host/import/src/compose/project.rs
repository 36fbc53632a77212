//! Puts a Compose project together as one tree, with its variables filled in.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use vtsim_formats::EnvSyntax;

use super::merge::{merge, normalize, remove, remove_resets};
use crate::env_file;
use crate::input::{Input, MAX_DEPTH};
use crate::place::{Note, Place, Result, Source};
use crate::privacy::is_private_file;
use crate::text::Text;
use crate::variables::{Dialect, Expander, Scope};
use crate::yaml::{self, Content, Value};

pub struct Project {
    pub tree: Value,
    /// The shell's, and under them those of `.env`.
    pub variables: Scope,
    /// Whether an override, or a file that it includes or extends, is private.
    pub has_private_part: bool,
    pub remarks: Vec<String>,
    pub notes: Vec<Note>,
}

impl Project {
    /// By default it is its folder's.
    pub fn name(&self) -> String {
        let folder = self
            .tree
            .place
            .resolve(".")
            .canonicalize()
            .unwrap_or_default();
        let folder = folder.file_name().unwrap_or_default().to_string_lossy();
        let given = self.variables.get("COMPOSE_PROJECT_NAME").map(Text::as_str);
        let given = given.or(self.tree.get("name").and_then(Value::as_text));
        let mut name = given.unwrap_or(&folder).to_lowercase();
        name.retain(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        match name.trim_start_matches(['-', '_']) {
            "" => "project".into(),
            name => name.into(),
        }
    }
}

struct Loader<'a> {
    input: &'a Input,
    has_private_part: bool,
    notes: Vec<Note>,
}

pub fn is_compose(document: &Value) -> bool {
    document
        .get("services")
        .or(document.get("include"))
        .is_some()
        || is_version_1(document)
}

/// The first format had the services at the top.
fn is_version_1(document: &Value) -> bool {
    let is_service = |entry: &Value| {
        ["image", "build", "extends", "command", "environment"]
            .iter()
            .any(|key| entry.get(key).is_some())
    };
    let has_key = |key| document.get(key).is_some();
    document.is_map()
        && !["services", "include", "version"].into_iter().any(has_key)
        && document.children().iter().any(is_service)
}

pub fn load(
    mut documents: Vec<Value>,
    source: &Rc<Source>,
    environment: &Scope,
    input: &Input,
) -> Result<Project> {
    let start = Place::new(source, 1);
    let mut loader = Loader {
        input,
        has_private_part: false,
        notes: Vec::new(),
    };
    let mut remarks = Vec::new();
    let dot_env = Some(start.resolve(".env")).filter(|file| file.is_file());
    let variables = loader.variables(dot_env.as_slice(), &start, environment)?;
    if let Some(file) = override_file(&source.file) {
        documents.extend(loader.documents(&Source::new(&file), &start)?);
        remarks.push(format!(
            "{} is laid over the file, as Compose does.",
            file.file_name().unwrap_or_default().display()
        ));
    }
    if variables.contains_key("COMPOSE_FILE") {
        loader.notes.push(start.note("the files that COMPOSE_FILE names are not read; list them in the `path` of an `include`"));
    }
    let tree = loader.assemble(documents, &start, &variables, 0)?;
    Ok(Project {
        tree,
        variables,
        has_private_part: loader.has_private_part,
        remarks,
        notes: loader.notes,
    })
}

/// Compose looks for one only when its file has a default name, and takes the first of four.
fn override_file(file: &Path) -> Option<PathBuf> {
    let stems = ["compose", "docker-compose"];
    let names = |middle: &'static str| {
        let with_endings =
            move |stem| ["yml", "yaml"].map(|ending| format!("{stem}{middle}.{ending}"));
        stems.into_iter().flat_map(with_endings)
    };
    names("").find(|name| file.ends_with(name))?;
    let mut candidates = names(".override").map(|name| file.with_file_name(name));
    candidates.find(|candidate| candidate.is_file())
}

fn check_depth(depth: usize, value: &Value) -> Result<()> {
    match depth >= MAX_DEPTH {
        true => Err(value.wrong(format!("goes round in a circle, or over {MAX_DEPTH} deep"))),
        false => Ok(()),
    }
}

impl Loader<'_> {
    /// Those of `outer` win over those of the `files`.
    fn variables(&mut self, files: &[PathBuf], place: &Place, outer: &Scope) -> Result<Scope> {
        let mut variables = Scope::new();
        for file in files {
            let read = env_file::read(file, place, EnvSyntax::Compose, outer, self.input)?;
            variables.extend(read.variables);
            self.notes.extend(read.notes);
        }
        let bytes = outer
            .iter()
            .map(|(name, value)| name.len() + value.as_str().len())
            .sum();
        self.input.spend(outer.len(), bytes, place)?;
        variables.extend(outer.clone());
        Ok(variables)
    }

    fn documents(&mut self, source: &Rc<Source>, named_at: &Place) -> Result<Vec<Value>> {
        self.has_private_part |= is_private_file(&source.file);
        yaml::read(
            &self.input.read_named(&source.file, named_at)?,
            source,
            self.input,
        )
    }

    /// Each document is laid over those before it.
    fn assemble(
        &mut self,
        documents: Vec<Value>,
        place: &Place,
        variables: &Scope,
        depth: usize,
    ) -> Result<Value> {
        let mut tree = Value::new("the file", Content::Map(Vec::new()), place);
        for document in documents {
            let mut document = self.prepare(document, variables)?;
            let includes = remove(&mut document, "include");
            for include in includes.iter().flat_map(Value::items) {
                merge(&mut tree, self.include(include, variables, depth)?);
            }
            if let Some(mut services) = remove(&mut document, "services") {
                let siblings = services.clone();
                for service in services.children_mut() {
                    self.extend(service, &siblings, variables, 0)?;
                }
                merge(
                    &mut document,
                    Value::new("the file", Content::Map(vec![services]), place),
                );
            }
            merge(&mut tree, document);
            remove_resets(&mut tree);
        }
        Ok(tree)
    }

    fn prepare(&self, mut document: Value, variables: &Scope) -> Result<Value> {
        document.entries()?;
        Expander {
            scopes: &[variables],
            dialect: Dialect::Compose,
            input: self.input,
        }
        .expand_tree(&mut document)?;
        if is_version_1(&document) {
            let services = Value {
                key: "services".into(),
                ..document.clone()
            };
            document.content = Content::Map(vec![services]);
        }
        let services = document
            .children_mut()
            .iter_mut()
            .filter(|part| part.key == "services");
        for service in services.flat_map(Value::children_mut) {
            normalize(service)?;
        }
        Ok(document)
    }

    fn include(&mut self, include: &Value, outer: &Scope, depth: usize) -> Result<Value> {
        check_depth(depth, include)?;
        let paths = |value: &Value| -> Result<Vec<PathBuf>> {
            value
                .items()
                .iter()
                .map(|path| Ok(path.place.resolve(path.text()?)))
                .collect()
        };
        let path = include.get("path").unwrap_or(include);
        let is_remote = |path: &str| path.contains("://") || path.starts_with("git@");
        if path.as_text().is_some_and(is_remote) {
            self.notes.push(include.note(format!(
                "of {} is left out: only files on this machine are read",
                path.masked()
            )));
            return Ok(Value::new(
                "the file",
                Content::Map(Vec::new()),
                &include.place,
            ));
        }
        let files = paths(path)?;
        let folder = match include.get("project_directory") {
            Some(folder) => folder.place.resolve(folder.text()?),
            None => files
                .first()
                .and_then(|file| file.parent())
                .ok_or_else(|| include.wrong("names no file"))?
                .into(),
        };
        let env_files = match include.get("env_file") {
            Some(files) => paths(files)?,
            None => Vec::from_iter(Some(folder.join(".env")).filter(|file| file.is_file())),
        };
        let variables = self.variables(&env_files, &include.place, outer)?;
        let mut documents = Vec::new();
        for file in &files {
            documents.extend(self.documents(&Source::with_folder(file, &folder), &include.place)?);
        }
        self.assemble(documents, &include.place, &variables, depth + 1)
    }

    /// Lays `service` over the one that it extends, if any. `siblings` are the services of its file.
    fn extend(
        &mut self,
        service: &mut Value,
        siblings: &Value,
        variables: &Scope,
        depth: usize,
    ) -> Result<()> {
        let Some(extends) = remove(service, "extends").filter(|extends| !extends.is_null()) else {
            return Ok(());
        };
        check_depth(depth, &extends)?;
        let name = extends.get("service").unwrap_or(&extends).text()?;
        let mut other_file = None;
        if let Some(file) = extends.get("file") {
            let source = Source::new(&file.place.resolve(file.text()?));
            let document = self.documents(&source, &file.place)?.into_iter().next();
            let mut document =
                self.prepare(document.ok_or_else(|| file.wrong("is empty"))?, variables)?;
            other_file = Some(
                remove(&mut document, "services").ok_or_else(|| file.wrong("has no services"))?,
            );
        }
        let siblings = other_file.as_ref().unwrap_or(siblings);
        let base = siblings
            .get(name)
            .ok_or_else(|| extends.wrong(format!("names {name}, which is no service")))?;
        base.spend(self.input, &extends.place)?;
        let mut base = base.clone();
        self.extend(&mut base, siblings, variables, depth + 1)?;
        merge(&mut base, service.clone());
        remove_resets(&mut base);
        service.content = base.content;
        Ok(())
    }
}
