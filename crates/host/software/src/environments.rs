//! Folders of software that only work whole, and at their own paths: a venv, a conda environment, a
//! JDK that was unpacked, and a package of npm's.

use std::fs;
use std::path::{Path, PathBuf};

use crate::archive::{Archive, Content};
use crate::error::SoftwareError;
use crate::libraries;
use crate::trees::{self, children};

/// At the top of an environment: conda's downloads and its other environments, what only a
/// compiler or a reader needs, and what may have the password of an index.
const LEFT_OUT: [&str; 9] = [
    ".condarc",
    "conda-meta",
    "envs",
    "include",
    "jmods",
    "pip.conf",
    "pkgs",
    "share/doc",
    "share/man",
];
/// All that conda's packages, and the wheels among them, may take from the system.
const SYSTEM_LIBRARIES: [&str; 10] = [
    "libanl.so.1",
    "libdl.so.2",
    "libgcc_s.so.1",
    "libm.so.6",
    "libnsl.so.1",
    "libpthread.so.0",
    "libresolv.so.2",
    "librt.so.1",
    "libstdc++.so.6",
    "libutil.so.1",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Venv,
    Conda,
    Jdk,
    Npm,
}

pub struct Environment {
    /// With no links on the way.
    pub root: PathBuf,
    pub kind: Kind,
}

impl Environment {
    /// The one that has this program. Its folder must have no links on the way.
    pub fn of(program: &Path) -> Option<Self> {
        let modules = program
            .ancestors()
            .filter(|it| it.ends_with("node_modules"));
        if let Some(modules) = modules.last() {
            // Installed globally, each package has its own dependencies.
            let root = match modules.ends_with("lib/node_modules") {
                true => program
                    .ancestors()
                    .find(|it| it.parent() == Some(modules))?,
                false => modules,
            };
            let (root, kind) = (root.into(), Kind::Npm);
            return Some(Self { root, kind });
        }
        let root = program
            .parent()
            .filter(|it| it.ends_with("bin"))?
            .parent()?;
        let conda = root.ancestors().find(|it| it.join("conda-meta").is_dir());
        let (root, kind) = match conda {
            _ if root.join("pyvenv.cfg").is_file() => (root, Kind::Venv),
            Some(conda) => (conda, Kind::Conda),
            None if root.join("release").is_file() && root.join("bin/java").is_file() => {
                (root, Kind::Jdk)
            }
            None => return None,
        };
        let root = root.into();
        Some(Self { root, kind })
    }

    /// Returns the Python that a venv was made from, which must come too.
    pub fn add(&self, archive: &mut Archive) -> Result<Option<PathBuf>, SoftwareError> {
        let is_wanted = |inside: &Path| {
            let is_left_out = LEFT_OUT.iter().any(|it| inside == Path::new(it));
            self.kind == Kind::Npm || !is_left_out && inside.extension() != Some("a".as_ref())
        };
        let modules = trees::add_installed(archive, &self.root, is_wanted)?;
        match self.kind {
            // Asking the loader about each of its thousand libraries would take seconds.
            Kind::Conda => libraries::add_named(archive, &SYSTEM_LIBRARIES)?,
            _ => libraries::add_for_modules(archive, &modules, &self.root)?,
        }
        for folder in self.packages_elsewhere() {
            let is_visible = |inside: &Path| {
                !inside
                    .iter()
                    .any(|it| it.as_encoded_bytes().starts_with(b"."))
            };
            let modules = trees::add_installed(archive, &folder, is_visible)?;
            libraries::add_for_modules(archive, &modules, &folder)?;
        }
        Ok(self.link_to_base(archive))
    }

    fn setting(&self, key: &str) -> Option<String> {
        let settings = fs::read_to_string(self.root.join("pyvenv.cfg")).ok()?;
        let mut pairs = settings.lines().filter_map(|line| line.split_once('='));
        Some(pairs.find(|(name, _)| name.trim() == key)?.1.trim().into())
    }

    /// Each is named for its release, as `lib/python3.11`.
    fn python_folders(&self) -> impl Iterator<Item = PathBuf> {
        children(self.root.join("lib")).filter(|it| it.join("site-packages").is_dir())
    }

    /// The sources of what `pip install -e` has installed, and the system's packages if the venv sees those.
    fn packages_elsewhere(&self) -> Vec<PathBuf> {
        let mut found = Vec::new();
        for folder in self.python_folders() {
            for file in children(folder.join("site-packages")) {
                let name = file.file_name().unwrap_or_default().to_string_lossy();
                if name.ends_with(".pth") || name.starts_with("__editable__") {
                    found.extend(named_paths(&fs::read_to_string(&file).unwrap_or_default()));
                }
            }
            if self.setting("include-system-site-packages").as_deref() == Some("true") {
                let release = folder.file_name().unwrap_or_default();
                let home = PathBuf::from(self.setting("home").unwrap_or_default());
                let prefix = home.parent().unwrap_or(&home);
                found.extend([
                    prefix.join("lib").join(release).join("site-packages"),
                    prefix.join("lib/python3/dist-packages"),
                    prefix.join("local/lib").join(release).join("dist-packages"),
                ]);
            }
        }
        found.retain(|path| path.exists() && !path.starts_with(&self.root));
        found
    }

    /// A venv's links to its Python may go by way of others that the node lacks, so they are made straight.
    fn link_to_base(&self, archive: &mut Archive) -> Option<PathBuf> {
        let home = PathBuf::from(self.setting("home")?);
        trees::add_links_on_the_way(archive, &home);
        let mut base = None;
        for program in self.programs() {
            let target = fs::canonicalize(&program).ok()?;
            if !target.starts_with(&self.root) && is_python(&program) {
                archive.add(program, Content::Link(target.clone()));
                base = Some(target);
            }
        }
        // It has a copy.
        base.or_else(|| {
            let mut releases = self.python_folders();
            releases.find_map(|it| fs::canonicalize(home.join(it.file_name()?)).ok())
        })
    }

    /// Those that activating it would put on PATH.
    pub fn programs(&self) -> impl Iterator<Item = PathBuf> {
        children(self.root.join("bin")).filter(|it| vtsim_scenario::find_program(it).is_some())
    }
}

pub fn is_python(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    ["python", "pypy"]
        .iter()
        .any(|start| name.starts_with(start))
}

/// A `.pth` file has a path on each line. The finder that setuptools writes has them in quotes, on
/// its line `MAPPING`, and a module there lacks its `.py`.
fn named_paths(text: &str) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for line in text.lines() {
        if line.starts_with("MAPPING") {
            let quoted = line.split('\'').filter(|part| part.starts_with('/'));
            paths.extend(quoted.flat_map(|path| [path.into(), format!("{path}.py").into()]));
        } else if line.starts_with('/') {
            paths.push(line.trim_end().into());
        }
    }
    paths
}
