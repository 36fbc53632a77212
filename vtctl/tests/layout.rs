//! Imports go one way: no module uses one that contains it, and none use each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{env, fs};

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, UseTree, Visibility};

const CRATES: &[&str] = &[
    "crates/host/recorder",
    "crates/host/results",
    "crates/host/rig",
    "crates/host/runner",
    "crates/host/search",
    "crates/host/software",
    "crates/model/chaos",
    "crates/model/formats",
    "crates/model/frames",
    "crates/model/netmodel",
    "nnc-daemon",
    "sched-nsx",
];

/// A module's path from the root of its crate.
type Module = Vec<String>;

/// Every path in a file, outside its inline modules, which are its tests.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, mut path: Vec<String>, tree: &UseTree) {
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_tree(path, &step.tree);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_tree(path.clone(), tree);
                }
                return;
            }
            UseTree::Name(name) => path.push(name.ident.to_string()),
            UseTree::Rename(name) => path.push(name.ident.to_string()),
            UseTree::Glob(_) => {}
        }
        self.0.push(path);
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_tree(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let names = path.segments.iter().map(|step| step.ident.to_string());
        self.0.push(names.collect());
        visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, _: &ItemMod) {}

    fn visit_visibility(&mut self, _: &Visibility) {}
}

/// The module that `path` leads into, if it starts with `crate` or `super`.
fn resolve(from: &Module, path: &[String], modules: &BTreeMap<Module, String>) -> Option<Module> {
    let supers = path.iter().take_while(|name| *name == "super").count();
    let (mut module, rest) = match path.first()?.as_str() {
        "crate" => (Vec::new(), &path[1..]),
        "super" => (from[..from.len() - supers].to_vec(), &path[supers..]),
        _ => return None,
    };
    for name in rest {
        module.push(name.clone());
        if !modules.contains_key(&module) {
            module.pop();
            break;
        }
    }
    Some(module)
}

/// `modules` has each module's source.
fn cycles(modules: &BTreeMap<Module, String>) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    // Between the two modules of one parent that contain the user and the used.
    let mut uses = BTreeSet::new();
    for (from, source) in modules {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(source).unwrap());
        for path in &paths.0 {
            let Some(to) = resolve(from, path, modules) else {
                continue;
            };
            match from.iter().zip(&to).position(|(a, b)| a != b) {
                Some(fork) => {
                    uses.insert((from[..=fork].join("::"), to[..=fork].join("::")));
                }
                None if to.len() < from.len() => {
                    found.insert(format!("{} uses {}", from.join("::"), path.join("::")));
                }
                None => {}
            }
        }
    }
    // What is left, once every use that starts or ends a chain is gone, is part of a circle.
    loop {
        let before = uses.clone();
        uses.retain(|(from, to)| {
            before.iter().any(|(_, used)| used == from) && before.iter().any(|(user, _)| user == to)
        });
        if uses == before {
            found.extend(uses.iter().map(|(from, to)| format!("{from} uses {to}")));
            return found;
        }
    }
}

fn read_modules(sources: &Path) -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    for entry in walkdir::WalkDir::new(sources) {
        let file = entry.unwrap().into_path();
        let name = file.strip_prefix(sources).unwrap().to_str().unwrap();
        let module: Module = match name.strip_suffix(".rs") {
            Some("lib" | "main") => Vec::new(),
            Some(name) => name.split('/').map(String::from).collect(),
            None => continue,
        };
        if !module.iter().any(|name| name == "tests") {
            modules.insert(module, fs::read_to_string(&file).unwrap());
        }
    }
    modules
}

#[test]
fn modules_do_not_import_each_other() {
    let workspace = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("..");
    let mut found = Vec::new();
    for folder in CRATES {
        let cycles = cycles(&read_modules(&workspace.join(folder).join("src")));
        found.extend(cycles.iter().map(|cycle| format!("{folder}: {cycle}")));
    }
    assert!(found.is_empty(), "import cycles:\n{}", found.join("\n"));
}

#[test]
fn both_kinds_of_cycle_are_found() {
    let sources: [(&[&str], &str); 5] = [
        (&[], "use crate::a::A;"),
        (&["a"], "use crate::{b::B, c::C};"),
        (&["b"], ""),
        (&["b", "inner"], "fn f() { super::g(crate::a::h()) }"),
        (&["c"], "mod tests { use crate::a::A; }"),
    ];
    let modules = sources.map(|(module, source)| {
        let module = module.iter().map(|name| name.to_string());
        (module.collect(), source.into())
    });
    let found = Vec::from_iter(cycles(&modules.into()));
    assert_eq!(found, ["a uses b", "b uses a", "b::inner uses super::g"]);
}

/// The parts of `std` that reach the host, if `source` names any.
fn host_paths(source: &str) -> Vec<String> {
    const OF_THE_HOST: [&str; 7] = [
        "env",
        "fs",
        "os",
        "process",
        "thread",
        "Instant",
        "SystemTime",
    ];
    let mut paths = Paths::default();
    paths.visit_file(&syn::parse_file(source).unwrap());
    let reaches_host = |path: &&Vec<String>| {
        path[0] == "std" && path.iter().any(|name| OF_THE_HOST.contains(&name.as_str()))
    };
    Vec::from_iter(
        paths
            .0
            .iter()
            .filter(reaches_host)
            .map(|path| path.join("::")),
    )
}

#[test]
fn the_models_crates_reach_nothing_of_the_host() {
    let example = "use std::{fmt, fs::File}; fn f() { std::time::Instant::now(); }";
    assert_eq!(
        host_paths(example),
        ["std::fs::File", "std::time::Instant::now"]
    );
    let models = Path::new(&env::var("CARGO_MANIFEST_DIR").unwrap()).join("../crates/model");
    for model in fs::read_dir(models).unwrap() {
        let sources = model.unwrap().path().join("src");
        for (module, source) in read_modules(&sources) {
            assert_eq!(host_paths(&source), [""; 0], "in {module:?} of {sources:?}");
        }
    }
}
