//! Finds the other files that a program needs, from Debian's package database.
//!
//! They are those of its package, of what that depends on, and of what it recommends from the same
//! source. Left out are documentation, and the base system, for which BusyBox stands in.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::archive::{Archive, Entry, HardLinks};

/// Packages depend on these only to be installed or started.
const INSTALLERS: [&str; 8] = [
    "adduser",
    "debconf",
    "lsb-base",
    "passwd",
    "sensible-utils",
    "systemd",
    "ucf",
    "udev",
];
const UNWANTED: [&str; 10] = [
    "/gconv/",
    "/share/bash-completion/",
    "/share/bug/",
    "/share/doc/",
    "/share/doc-base/",
    "/share/info/",
    "/share/lintian/",
    "/share/locale/",
    "/share/man/",
    "/systemd/",
];
const FIELDS: &str = "${db:Status-Status}\t${Architecture}\t${Package}\t${binary:Package}\t${Essential}\t${source:Package}\t${Pre-Depends},${Depends}\t${Recommends}\n";

struct Package {
    /// With its architecture, where dpkg needs that.
    full_name: String,
    is_essential: bool,
    source: String,
    depends: String,
    recommends: String,
}

/// Read when it is first needed.
#[derive(Default)]
pub struct Database {
    installed: BTreeMap<String, Package>,
    added: BTreeSet<String>,
    hard_links: HardLinks,
}

/// Empty if there is no dpkg, or it knows nothing of this.
fn query(arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) -> String {
    let output = Command::new("dpkg-query")
        .args(arguments)
        .env("LC_ALL", "C")
        .output();
    output
        .map(|output| String::from_utf8_lossy(&output.stdout).into())
        .unwrap_or_default()
}

fn installed() -> BTreeMap<String, Package> {
    let parse = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [
            "installed",
            "amd64" | "all",
            name,
            full_name,
            essential,
            source,
            depends,
            recommends,
        ] => {
            let package = Package {
                full_name: full_name.into(),
                is_essential: essential == "yes",
                source: source.into(),
                depends: depends.into(),
                recommends: recommends.into(),
            };
            Some((name.into(), package))
        }
        _ => None,
    };
    query(["--show", "--showformat", FIELDS])
        .lines()
        .filter_map(parse)
        .collect()
}

fn owner(program: &Path) -> Option<String> {
    // dpkg still lists under /bin and /sbin what is now in /usr.
    let older = Path::new("/").join(program.strip_prefix("/usr").ok()?);
    let answer = query([Path::new("--search"), program, &older]);
    let line = answer.lines().find(|line| !line.contains("diversion "))?;
    line.split([':', ',']).next().map(String::from)
}

impl Database {
    /// Returns whether a package owns `program`.
    pub fn add_files_of(&mut self, program: &Path, archive: &mut Archive) -> bool {
        let Some(owner) = owner(program) else {
            return false;
        };
        if self.installed.is_empty() {
            self.installed = installed();
        }
        let (mut wanted, mut list) = (vec![owner], vec!["--listfiles"]);
        while let Some(name) = wanted.pop() {
            let Some(package) = self
                .installed
                .get(&name)
                .filter(|_| self.added.insert(name.clone()))
            else {
                continue;
            };
            list.push(&package.full_name);
            let kin = chosen(&self.installed, &package.recommends)
                .filter(|(_, other)| other.source == package.source);
            let needed = chosen(&self.installed, &package.depends).chain(kin);
            let needed = needed.filter(|(name, other)| {
                !other.is_essential && !INSTALLERS.contains(&name.as_str())
            });
            wanted.extend(needed.map(|(name, _)| name.clone()));
        }
        let files = query(list);
        let files = files.lines().filter(|file| file.starts_with('/'));
        for file in files.filter(|file| {
            !UNWANTED
                .iter()
                .any(|part| format!("{file}/").contains(part))
        }) {
            with_compiled_form(Path::new(file))
                .iter()
                .for_each(|file| add_file(archive, &mut self.hard_links, file));
        }
        true
    }
}

/// The first installed alternative of each relation in a field such as `a (>= 1) | b:any, c`.
fn chosen<'a>(
    installed: &'a BTreeMap<String, Package>,
    field: &'a str,
) -> impl Iterator<Item = (&'a String, &'a Package)> {
    let find =
        |alternative: &str| installed.get_key_value(alternative.trim().split([' ', ':']).next()?);
    field
        .split(',')
        .filter_map(move |relation| relation.split('|').find_map(find))
}

/// Python compiles its modules when they are installed, so dpkg does not list the results.
fn with_compiled_form(file: &Path) -> Vec<PathBuf> {
    let module = file
        .file_name()
        .and_then(|name| name.to_str()?.strip_suffix(".py"));
    let compiled =
        module.map(|module| file.with_file_name(format!("__pycache__/{module}.cpython-311.pyc")));
    compiled.into_iter().chain([file.into()]).collect()
}

/// What not everyone on the host may read stays there.
fn add_file(archive: &mut Archive, hard_links: &mut HardLinks, file: &Path) {
    let Some(metadata) = fs::symlink_metadata(file)
        .ok()
        .filter(|metadata| metadata.mode() & 0o004 != 0)
    else {
        return;
    };
    if let Ok(Some(entry)) = Entry::from_host(file, &metadata, hard_links)
        && file != Path::new("/bin/sh")
    {
        // Python trusts a compiled module only if its source has the time that it had then.
        archive.add_missing(
            file,
            Entry {
                modified: metadata.mtime().try_into().unwrap_or(0),
                ..entry
            },
        );
    }
}
