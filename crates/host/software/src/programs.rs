//! A node's `programs`, each with all that it needs to start.
//!
//! A program that has other files stays where it is on the host, since it may look for them there.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use vtsim_plan::PROGRAM_DIR;
use vtsim_rig::AtPath;

use crate::archive::{Archive, Content, Entry};
use crate::environments::{Environment, Kind, is_python};
use crate::error::SoftwareError;
use crate::packages::Packages;
use crate::{libraries, trees, xattrs};

/// A script's interpreter may be a script too.
const MAX_INTERPRETERS: usize = 4;

struct Gatherer {
    archive: Archive,
    packages: Packages,
    /// The roots of those that have come.
    environments: BTreeSet<PathBuf>,
}

pub fn gather(sources: &[PathBuf]) -> Result<Archive, SoftwareError> {
    if sources.is_empty() {
        return Ok(Archive::default());
    }
    let mut gatherer = Gatherer {
        archive: Archive::default(),
        packages: Packages::new(),
        environments: BTreeSet::new(),
    };
    gatherer.archive.complete_skeleton();
    for source in sources {
        let mut next = Some((on_path(source), source.clone()));
        for _ in 0..=MAX_INTERPRETERS {
            if let Some((path, source)) = next {
                gatherer.add(&path, &source)?;
                next = interpreter(&source)?;
            }
        }
    }
    gatherer.packages.finish(&mut gatherer.archive);
    Ok(gatherer.archive)
}

fn on_path(program: &Path) -> PathBuf {
    Path::new(PROGRAM_DIR).join(program.file_name().unwrap_or_default())
}

/// Runs `program` by its own path. Through a link, a script or a venv's Python would look for its
/// files beside the link.
fn launcher(program: &Path) -> Entry {
    let program = program.to_string_lossy();
    let script = format!("#!/bin/sh\nexec {} \"$@\"\n", shell_words::quote(&program));
    Entry::text(&script, 0o755)
}

impl Gatherer {
    /// Makes `path` run the program that `source` leads to.
    fn add(&mut self, path: &Path, source: &Path) -> Result<(), SoftwareError> {
        let home = fs::canonicalize(source).at("read", source)?;
        // The program itself is a link out of its venv.
        let folder = fs::canonicalize(source.parent().unwrap_or(source)).at("read", source)?;
        let in_folder = folder.join(source.file_name().unwrap_or_default());
        if let Some(venv) = Environment::of(&in_folder).filter(|it| it.kind == Kind::Venv) {
            return self.add_environment(&venv, path, &in_folder);
        }
        let packaged = self.packages.add_files_of(&home, &mut self.archive);
        // npm updates itself, over the files of the package that it came in.
        let is_needed = |it: &Environment| packaged.is_none() || it.kind == Kind::Npm;
        if let Some(environment) = Environment::of(&home).filter(is_needed) {
            return self.add_environment(&environment, path, &home);
        } else if let Some(files) = packaged {
            self.add_bash_for(&files)?;
        } else if !self.add_own_library(&home)? {
            return self.add_file(path, &home, None);
        }
        self.lead(path, &home, first_line(&home)?.starts_with("#!"));
        // If the two are one place, the program then replaces what leads to it.
        self.add_file(&home, &home, None)
    }

    fn add_file(
        &mut self,
        path: &Path,
        home: &Path,
        tree: Option<&Path>,
    ) -> Result<(), SoftwareError> {
        libraries::add_program(&mut self.archive, path, home, tree)?;
        self.archive.set_xattrs(path, xattrs::of_host_file(home)?);
        Ok(())
    }

    fn lead(&mut self, path: &Path, program: &Path, needs_own_path: bool) {
        match needs_own_path {
            true => self.archive.add(path, launcher(program)),
            false => self.archive.add(path, Content::Link(program.into())),
        }
    }

    /// With its Python, all of its programs come on PATH, as when it is activated.
    fn add_environment(
        &mut self,
        environment: &Environment,
        path: &Path,
        program: &Path,
    ) -> Result<(), SoftwareError> {
        if self.environments.insert(environment.root.clone())
            && let Some(base) = environment.add(&mut self.archive)?
        {
            self.add(&base, &base)?;
        }
        let home = fs::canonicalize(program).at("read", program)?;
        if home.starts_with(&environment.root) {
            self.add_file(&home, &home, Some(&environment.root))?;
        }
        if path.starts_with(PROGRAM_DIR) && path != home {
            let is_script = first_line(program)?.starts_with("#!");
            self.lead(path, program, is_script || environment.kind == Kind::Venv);
        } else {
            // A script's first line names it.
            trees::add_links_on_the_way(&mut self.archive, path);
        }
        if is_python(program) {
            for other in environment.programs() {
                self.archive.add_missing(on_path(&other), launcher(&other));
            }
        }
        Ok(())
    }

    /// Bash is essential, so no package says that its scripts need it.
    fn add_bash_for(&mut self, files: &[PathBuf]) -> Result<(), SoftwareError> {
        let needs_bash = |file: &PathBuf| {
            let is_program =
                |it: fs::Metadata| it.is_file() && it.permissions().mode() & 0o001 != 0;
            let names_bash = |line: String| line.starts_with("#!") && line.contains("bash");
            self.archive.has(file)
                && fs::symlink_metadata(file).is_ok_and(is_program)
                && first_line(file).is_ok_and(names_bash)
        };
        let bash = Path::new("/bin/bash");
        match files.iter().any(needs_bash) && !self.archive.has(bash) {
            true => self.add(bash, bash),
            false => Ok(()),
        }
    }

    /// PREFIX/lib/NAME beside PREFIX/bin/NAME, as a Python built from source has it.
    fn add_own_library(&mut self, program: &Path) -> Result<bool, SoftwareError> {
        let prefix = program
            .parent()
            .filter(|folder| folder.ends_with("bin"))
            .and_then(Path::parent);
        let Some((prefix, name)) = prefix.zip(program.file_name()) else {
            return Ok(false);
        };
        let library = prefix.join("lib").join(name);
        if !library.is_dir() {
            return Ok(false);
        }
        let is_wanted = |inside: &Path| {
            let is_archive = inside.extension() == Some("a".as_ref());
            !is_archive && !inside.ends_with("test") && !inside.ends_with("site-packages")
        };
        let modules = trees::add_installed(&mut self.archive, &library, is_wanted)?;
        libraries::add_for_modules(&mut self.archive, &modules, &library)?;
        Ok(true)
    }
}

fn first_line(program: &Path) -> Result<String, SoftwareError> {
    let mut line = Vec::new();
    BufReader::new(File::open(program).at("read", program)?.take(256))
        .read_until(b'\n', &mut line)
        .at("read", program)?;
    Ok(String::from_utf8_lossy(&line).into())
}

/// Where a script wants its interpreter, and where that is on the host. BusyBox is every node's sh.
fn interpreter(script: &Path) -> Result<Option<(PathBuf, PathBuf)>, SoftwareError> {
    let line = first_line(script)?;
    let Some(command) = line.strip_prefix("#!") else {
        return Ok(None);
    };
    let refuse =
        |cause: String| SoftwareError::BadInput(format!("the script {} {cause}", script.display()));
    if command.ends_with("\r\n") {
        return Err(refuse(
            "has Windows line endings, which Linux takes as part of its #! line".into(),
        ));
    }
    let mut words = command.split_whitespace();
    let name = match words.next().unwrap_or_default() {
        env if env.ends_with("/env") => words
            .find(|word| !word.starts_with('-') && !word.contains('='))
            .unwrap_or_default(),
        path => path,
    };
    if Path::new(name).ends_with("sh") {
        return Ok(None);
    }
    let found = vtsim_scenario::find_program(name)
        .ok_or_else(|| refuse(format!("needs {name:?}, which is not on this machine")))?;
    Ok(Some((Path::new(PROGRAM_DIR).join(name), found)))
}
