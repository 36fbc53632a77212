//! What dpkg knows: which packages are installed, how they are related, and which files they have.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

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
const FIELDS: &str = "${db:Status-Status}\t${Architecture}\t${Package}\t${binary:Package}\t${Essential}\t${source:Package}\t${Pre-Depends},${Depends}\t${Recommends}\t${Provides}\n";

pub struct Package {
    /// With its architecture, where dpkg needs that.
    pub full_name: String,
    is_essential: bool,
    source: String,
    depends: String,
    recommends: String,
}

#[derive(Default)]
pub struct Database {
    installed: BTreeMap<String, Package>,
    /// For each virtual package, the first that provides it.
    providers: BTreeMap<String, String>,
}

/// Empty if there is no dpkg, or it knows nothing of this.
fn query(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> String {
    let output = Command::new("dpkg-query")
        .args(arguments)
        .env("LC_ALL", "C")
        .output();
    output
        .map(|output| String::from_utf8_lossy(&output.stdout).into())
        .unwrap_or_default()
}

/// Of a relation such as `a:any (>= 1)`.
fn bare_name(relation: &str) -> &str {
    relation.trim().split([' ', ':']).next().unwrap_or_default()
}

pub fn owner(program: &Path) -> Option<String> {
    // dpkg still lists under /bin and /sbin what is now in /usr.
    let older = Path::new("/").join(program.strip_prefix("/usr").ok()?);
    let answer = query([Path::new("--search"), program, &older]);
    let line = answer.lines().find(|line| !line.contains("diversion "))?;
    line.split([':', ',']).next().map(String::from)
}

/// For each of the packages, in their order.
pub fn files(full_names: &[&str]) -> Vec<Vec<PathBuf>> {
    let listing = query([&["--listfiles"], full_names].concat());
    let paths = |list: &str| {
        let paths = list.lines().filter(|line| line.starts_with('/'));
        paths.map(PathBuf::from).collect()
    };
    listing.split("\n\n").map(paths).collect()
}

/// The MD5 sum with which each of the packages' configuration files was shipped.
pub fn shipped_sums(full_names: &[&str]) -> BTreeMap<PathBuf, String> {
    let listing = query([&["--show", "--showformat", "${Conffiles}\n"], full_names].concat());
    let sum = |line: &str| {
        let mut words = line.split_whitespace();
        Some((words.next()?.into(), words.next()?.into()))
    };
    listing.lines().filter_map(sum).collect()
}

impl Database {
    pub fn read() -> Self {
        let mut database = Self::default();
        for line in query(["--show", "--showformat", FIELDS]).lines() {
            let fields = Vec::from_iter(line.split('\t'));
            let [
                "installed",
                "amd64" | "all",
                name,
                full_name,
                essential,
                source,
                depends,
                recommends,
                provides,
            ] = fields[..]
            else {
                continue;
            };
            for provided in provides.split_terminator(',').map(bare_name) {
                let provider = database.providers.entry(provided.into());
                provider.or_insert_with(|| name.into());
            }
            let package = Package {
                full_name: full_name.into(),
                is_essential: essential == "yes",
                source: source.into(),
                depends: depends.into(),
                recommends: recommends.into(),
            };
            database.installed.insert(name.into(), package);
        }
        database
    }

    pub fn get(&self, name: &str) -> Option<&Package> {
        self.installed.get(name)
    }

    /// What it depends on, and what it recommends from its own source. BusyBox stands in for the
    /// essential packages of other sources.
    pub fn needs_of<'a>(&'a self, package: &'a Package) -> impl Iterator<Item = &'a String> {
        let is_kin = |other: &Package| other.source == package.source;
        let recommended = self
            .chosen(&package.recommends)
            .filter(move |(_, it)| is_kin(it));
        let needed = self.chosen(&package.depends).chain(recommended);
        needed
            .filter(move |(_, other)| !other.is_essential || is_kin(other))
            .map(|(name, _)| name)
            .filter(|name| !INSTALLERS.contains(&name.as_str()))
    }

    /// The first installed alternative of each relation in a field such as `a (>= 1) | b:any, c`.
    fn chosen<'a>(&'a self, field: &'a str) -> impl Iterator<Item = (&'a String, &'a Package)> {
        field.split(',').filter_map(|relation| {
            let names = || relation.split('|').map(bare_name);
            let providers = names().filter_map(|name| Some(self.providers.get(name)?.as_str()));
            (names().chain(providers)).find_map(|name| self.installed.get_key_value(name))
        })
    }
}
