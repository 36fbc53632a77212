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

/// Puts `source` at `path`. If it comes with a whole `tree`, the libraries in that need no copy.
pub fn add_program(
    archive: &mut Archive,
    path: impl AsRef<Path>,
    source: &Path,
    tree: Option<&Path>,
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
    let libraries = resolve(source, loader).map_err(refuse)?;
    add_libraries(archive, libraries, loader, tree)
}

/// For shared objects in `tree` that a program may load. What the host lacks is passed over: that
/// program may have it, or else the module does not work on the host either.
pub fn add_for_modules(
    archive: &mut Archive,
    modules: &[PathBuf],
    tree: &Path,
) -> Result<(), SoftwareError> {
    for module in modules {
        let mut loader = Command::new(GNU_LOADER);
        // Unlike `--list`, this goes on after a library that is missing.
        loader.arg(module).env("LD_TRACE_LOADED_OBJECTS", "1");
        if let Ok(output) = loader.env_remove("LD_PRELOAD").output() {
            add_libraries(archive, listed(&output.stdout), GNU_LOADER, Some(tree))?;
        }
    }
    Ok(())
}

/// Those of these that the host has in its loader's own folder.
pub fn add_named(archive: &mut Archive, names: &[&str]) -> Result<(), SoftwareError> {
    let folder = default_folder(GNU_LOADER)?;
    let all = names
        .iter()
        .map(|&name| (name.to_owned(), folder.join(name)));
    let libraries = all.filter(|(_, file)| file.exists()).collect();
    add_libraries(archive, libraries, GNU_LOADER, None)
}

fn add_libraries(
    archive: &mut Archive,
    libraries: Vec<(String, PathBuf)>,
    loader: &str,
    tree: Option<&Path>,
) -> Result<(), SoftwareError> {
    let folder = default_folder(loader)?;
    for (name, library) in libraries {
        // musl's loader is also its C library.
        if library == Path::new(loader) || tree.is_some_and(|tree| library.starts_with(tree)) {
            continue;
        }
        // A package may have brought it, under this name or as a link to another.
        let is_of_system = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"]
            .iter()
            .any(|system| library.starts_with(system));
        // The program may name it by a path, as in `$ORIGIN/../lib/libpython3.so`.
        let place = folder.join(&name);
        if !is_of_system || !archive.has(&place) {
            archive.copy(place, &library)?;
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
    Ok(listed(&output.stdout))
}

/// The name and the file of each library in the loader's listing.
fn listed(listing: &[u8]) -> Vec<(String, PathBuf)> {
    let parse = |line: &str| {
        let (found, _) = line.trim().rsplit_once(" (0x")?;
        let by_path = found.starts_with('/').then_some((found, found));
        let (name, file) = found.split_once(" => ").or(by_path)?;
        Some((name.to_owned(), PathBuf::from(file)))
    };
    String::from_utf8_lossy(listing)
        .lines()
        .filter_map(parse)
        .collect()
}
