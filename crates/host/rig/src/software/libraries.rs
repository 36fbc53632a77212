//! Copies a program into an image together with the shared libraries that it needs.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use goblin::elf::{Elf, header};

use crate::archive::Archive;
use crate::error::BuildError;

const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";
/// The loader looks here without being told to.
const LIBRARY_DIR: &str = "/usr/lib/x86_64-linux-gnu";

/// Puts `source` at `path`. Libraries are looked for in `search`, then where the host has them.
pub fn add_program(
    archive: &mut Archive,
    path: impl AsRef<Path>,
    source: &Path,
    search: &[PathBuf],
) -> Result<(), BuildError> {
    let refuse = |cause: String| BuildError::BadInput(format!("{} {cause}", source.display()));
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
    let Some(interpreter) = elf.interpreter else {
        return Ok(());
    };
    if interpreter != LOADER {
        return Err(refuse(format!(
            "needs the loader {interpreter}; link it statically"
        )));
    }
    archive.copy(LOADER, Path::new(LOADER))?;
    add_libraries(archive, source, search)
}

pub fn add_libraries(
    archive: &mut Archive,
    source: &Path,
    search: &[PathBuf],
) -> Result<(), BuildError> {
    let libraries = resolve(source, search)
        .map_err(|cause| BuildError::BadInput(format!("{} {cause}", source.display())))?;
    for (name, library) in libraries {
        // A package may have brought it, under this name or as a link to another.
        if !archive.has(Path::new(LIBRARY_DIR).join(&name))
            || !library.starts_with("/lib") && !library.starts_with("/usr/lib")
        {
            archive.copy(Path::new(LIBRARY_DIR).join(name), &library)?;
        }
    }
    Ok(())
}

/// Asks the host's loader, which knows about run paths and its cache. The program does not run.
pub fn resolve(program: &Path, search: &[PathBuf]) -> Result<Vec<(String, PathBuf)>, String> {
    let mut loader = Command::new(LOADER);
    if !search.is_empty() {
        let folders = env::join_paths(search).map_err(|error| error.to_string())?;
        loader.arg("--library-path").arg(folders);
    }
    // $ORIGIN is the folder of the file itself, not of a link to it.
    let program = fs::canonicalize(program).map_err(|error| error.to_string())?;
    let output = loader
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
    Ok(listing.lines().filter_map(parse).collect())
}
