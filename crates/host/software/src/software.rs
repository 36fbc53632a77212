//! What a user brings to a node: programs, files, a root file system and a kernel.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use vtsim_plan::{Image, Kernel, PROGRAM_DIR};
use vtsim_rig::AtPath;

use crate::archive::{Archive, Content};
use crate::error::SoftwareError;
use crate::packages::Database;
use crate::{container, kernel, libraries, rootfs, trees, xattrs};

/// A script's interpreter may be a script too.
const MAX_INTERPRETERS: usize = 4;

/// An [`Image`], read from the host. Its parts go on top of each other in this order.
#[derive(Default)]
pub struct Software {
    pub rootfs: Option<Archive>,
    pub programs: Archive,
    pub files: Archive,
    pub kernel: Option<kernel::Kernel>,
    /// If `rootfs` is a container image's: its configuration and its digest.
    pub container: Option<(container::Config, String)>,
    /// What the user should know about how it was read.
    pub notes: Vec<String>,
}

impl Software {
    /// It leaves out Debian's kernel, which may have to be fetched first.
    pub fn read(image: &Image) -> Result<Self, SoftwareError> {
        let mut software = Self::default();
        if let Some(source) = &image.rootfs {
            software.rootfs = Some(rootfs::read(source, &mut software.notes)?);
        }
        if let Some(source) = &image.container {
            let image = container::read(source, &mut software.notes)?;
            software.rootfs = Some(image.root);
            software.container = Some((image.config, image.digest));
        }
        software.programs = programs(&image.programs)?;
        for (path, source) in &image.files {
            trees::add_tree(&mut software.files, path, source, &[])?;
        }
        if let Some(Kernel::File(file)) = &image.kernel {
            software.kernel = Some(kernel::read(file)?);
        }
        Ok(software)
    }

    pub fn file_bytes(&self) -> u64 {
        self.rootfs
            .iter()
            .chain([&self.programs, &self.files])
            .map(Archive::unpacked_bytes)
            .sum()
    }
}

pub fn programs(sources: &[PathBuf]) -> Result<Archive, SoftwareError> {
    let (mut archive, mut database) = (Archive::default(), Database::default());
    if !sources.is_empty() {
        archive.complete_skeleton();
    }
    for source in sources {
        let path = Path::new(PROGRAM_DIR).join(source.file_name().unwrap_or_default());
        let mut next = Some((path, source.clone()));
        for _ in 0..=MAX_INTERPRETERS {
            if let Some((path, source)) = next {
                add_program(&mut archive, &mut database, &path, &source)?;
                next = interpreter(&source)?;
            }
        }
    }
    Ok(archive)
}

/// A program that has other files stays where it is on the host, since it may look for them there.
fn add_program(
    archive: &mut Archive,
    database: &mut Database,
    path: &Path,
    source: &Path,
) -> Result<(), SoftwareError> {
    let home = fs::canonicalize(source).at("read", source)?;
    let has_files = database.add_files_of(&home, archive) || add_own_library(archive, &home)?;
    if has_files {
        // If the two are one place, the program then replaces the link.
        archive.add(path, Content::Link(home.clone()));
    }
    let place = if has_files { &home } else { path };
    libraries::add_program(archive, place, &home)?;
    archive.set_xattrs(place, xattrs::of_host_file(&home)?);
    Ok(())
}

/// PREFIX/lib/NAME beside PREFIX/bin/NAME, as a Python built from source has it.
fn add_own_library(archive: &mut Archive, program: &Path) -> Result<bool, SoftwareError> {
    let prefix = program
        .parent()
        .filter(|folder| folder.ends_with("bin"))
        .and_then(Path::parent);
    let library = prefix
        .zip(program.file_name())
        .map(|(prefix, name)| prefix.join("lib").join(name));
    let Some(library) = library.filter(|library| library.is_dir()) else {
        return Ok(false);
    };
    trees::add_tree(
        archive,
        &library,
        &library,
        &["test", "site-packages", "__pycache__"],
    )?;
    let modules = fs::read_dir(library.join("lib-dynload"))
        .into_iter()
        .flatten()
        .flatten();
    for module in modules {
        // A module whose library the host lacks does not work there either.
        libraries::add_libraries(archive, &module.path(), libraries::GNU_LOADER).ok();
    }
    Ok(true)
}

/// Where a script wants its interpreter, and where that is on the host. BusyBox is every node's sh.
fn interpreter(script: &Path) -> Result<Option<(PathBuf, PathBuf)>, SoftwareError> {
    let mut line = Vec::new();
    BufReader::new(File::open(script).at("read", script)?.take(256))
        .read_until(b'\n', &mut line)
        .at("read", script)?;
    let line = String::from_utf8_lossy(&line);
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
