//! Copies a user's program into an image, together with the host's loader and libraries for it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use goblin::elf::{Elf, header};
use vtsim_rig::AtPath;

use crate::archive::Archive;
use crate::error::SoftwareError;

pub const GNU_LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
const MUSL_LOADER: &str = "/lib/ld-musl-x86_64.so.1";

/// Puts `source` at `path`.
pub fn add_program(
    archive: &mut Archive,
    path: impl AsRef<Path>,
    source: &Path,
) -> Result<(), SoftwareError> {
    let refuse = |cause: String| SoftwareError::BadInput(format!("{} {cause}", source.display()));
    let bytes = fs::read(source).map_err(|error| refuse(format!("cannot be read: {error}")))?;
    archive.copy(path, source)?;
    if bytes.starts_with(b"#!") {
        return Ok(());
    }
    let elf = Elf::parse(&bytes)
        .map_err(|_| refuse("is neither a Linux program nor a script with a #! line".into()))?;
    if elf.header.e_machine != header::EM_X86_64 {
        return Err(refuse("is not built for x86-64".into()));
    }
    let Some(loader) = elf.interpreter else {
        return Ok(());
    };
    if ![GNU_LOADER, MUSL_LOADER].contains(&loader) || !Path::new(loader).exists() {
        return Err(refuse(format!(
            "needs the loader {loader}; link it statically"
        )));
    }
    archive.copy(loader, Path::new(loader))?;
    add_libraries(archive, source, loader)
}

pub fn add_libraries(
    archive: &mut Archive,
    source: &Path,
    loader: &str,
) -> Result<(), SoftwareError> {
    let libraries = resolve(source, loader)
        .map_err(|cause| SoftwareError::BadInput(format!("{} {cause}", source.display())))?;
    let folder = default_folder(loader)?;
    for (name, library) in libraries {
        // A package may have brought it, under this name or as a link to another.
        let is_of_system = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"]
            .iter()
            .any(|system| library.starts_with(system));
        if !is_of_system || !archive.has(folder.join(&name)) {
            archive.copy(folder.join(name), &library)?;
        }
    }
    Ok(())
}

/// Where the host's loader looks without being told to. For GNU's that differs between
/// distributions, and is the folder that it is really in.
fn default_folder(loader: &str) -> Result<PathBuf, SoftwareError> {
    if loader == MUSL_LOADER {
        return Ok("/usr/lib".into());
    }
    let mut file = fs::canonicalize(loader).at("resolve", Path::new(loader))?;
    file.pop();
    Ok(file)
}

/// Asks the host's loader, which knows about run paths and its cache. The program does not run.
fn resolve(program: &Path, loader: &str) -> Result<Vec<(String, PathBuf)>, String> {
    // $ORIGIN is the folder of the file itself, not of a link to it.
    let program = fs::canonicalize(program).map_err(|error| error.to_string())?;
    let output = Command::new(loader)
        .arg("--list")
        .arg(program)
        .env_remove("LD_PRELOAD")
        .output();
    let output = output.map_err(|error| format!("cannot be inspected: {error}"))?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        let cause = message
            .split_once("libraries: ")
            .map_or(&*message, |parts| parts.1);
        return Err(format!("lacks a library: {}", cause.trim()));
    }
    let listing = String::from_utf8_lossy(&output.stdout);
    let parse = |line: &str| {
        let (name, rest) = line.trim().split_once(" => ")?;
        Some((name.to_owned(), PathBuf::from(rest.rsplit_once(" (0x")?.0)))
    };
    // musl's loader is also its C library.
    let libraries = listing.lines().filter_map(parse);
    Ok(libraries
        .filter(|(_, file)| file != Path::new(loader))
        .collect())
}
