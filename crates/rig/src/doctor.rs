//! Checks whether this machine can build and run the rig.

use std::env::consts::ARCH;
use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};

use crate::error::RigError;
use crate::{Rig, cache};

pub(crate) const PACKAGES: &str = include_str!("../packages.txt");
pub(crate) const MPI_PACKAGES: &str = include_str!("../mpi-packages.txt");
/// The kernel's build tree is most of this, and is removed afterwards.
const NEEDED_GIB: u64 = 4;

#[derive(Clone, Debug)]
pub struct Finding {
    pub subject: String,
    pub problem: Option<Problem>,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub cause: String,
    pub fix: String,
}

fn problem(cause: impl Into<String>, fix: impl Into<String>) -> Option<Problem> {
    Some(Problem {
        cause: cause.into(),
        fix: fix.into(),
    })
}

pub fn doctor() -> Vec<Finding> {
    let checks = [
        ("processor", processor()),
        ("Debian packages", packages(PACKAGES)),
        ("cargo", cargo().filter(|_| Rig::installed().is_none())),
        ("cache folder", cache_folder()),
    ];
    let finding = |(subject, problem): (&str, _)| Finding {
        subject: subject.into(),
        problem,
    };
    checks.map(finding).into()
}

fn processor() -> Option<Problem> {
    problem(format!("this is {ARCH}"), "use an x86-64 machine").filter(|_| ARCH != "x86_64")
}

fn packages(list: &str) -> Option<Problem> {
    let entries = list.lines().filter(|line| !line.starts_with('#'));
    // An installed rig needs no tools to build it.
    let is_built = Rig::installed().is_some();
    let missing: Vec<&str> = entries
        .filter(|line| !is_built || line.starts_with("openmpi"))
        .filter_map(|line| line.split_once(' '))
        .filter(|(_, file)| !Path::new(file).exists())
        .map(|(package, _)| package)
        .collect();
    let names = missing.join(" ");
    problem(
        format!("missing {names}"),
        format!("sudo apt-get install {names}"),
    )
    .filter(|_| !missing.is_empty())
}

pub(crate) fn require_packages(list: &str) -> Result<(), RigError> {
    packages(list).map_or(Ok(()), |problem| {
        Err(RigError::Machine(format!(
            "{}; run `{}`",
            problem.cause, problem.fix
        )))
    })
}

fn cargo() -> Option<Problem> {
    let works = Command::new("cargo").arg("--version").output();
    problem(
        "`cargo --version` does not run",
        "install Rust from https://rustup.rs",
    )
    .filter(|_| !works.is_ok_and(|output| output.status.success()))
}

fn cache_folder() -> Option<Problem> {
    let elsewhere = "set VTSIM_CACHE to another folder";
    let Ok(folder) = cache::location() else {
        return problem("HOME is not set", elsewhere);
    };
    let existing = folder.ancestors().find(|path| path.exists())?;
    if !existing.is_dir() || access(existing, AccessFlags::W_OK).is_err() {
        return problem(
            format!("{} is not a writable folder", existing.display()),
            elsewhere,
        );
    }
    let is_kernel =
        |entry: fs::DirEntry| entry.file_name().to_string_lossy().starts_with("kernel-");
    let built = fs::read_dir(&folder).is_ok_and(|entries| entries.flatten().any(is_kernel));
    let space = statvfs(existing).ok()?;
    let free_gib = (space.blocks_available() * space.fragment_size()) >> 30;
    let cause = format!(
        "{} has {free_gib} GiB free; the build needs {NEEDED_GIB}",
        folder.display()
    );
    problem(cause, elsewhere).filter(|_| !built && free_gib < NEEDED_GIB)
}
