//! Checks whether this machine can build a rig's parts and run it.

use std::env::consts::ARCH;
use std::fs;
use std::process::Command;

use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};

use crate::prerequisites::{self, PACKAGES, Problem};
use crate::{cache, installed};

/// The kernel's build tree is most of this, and is removed afterwards.
const NEEDED_GIB: u64 = 4;

#[derive(Clone, Debug)]
pub struct Finding {
    pub subject: String,
    pub problem: Option<Problem>,
}

pub fn doctor() -> Vec<Finding> {
    let checks = [
        ("processor", processor()),
        ("Debian packages", prerequisites::check(PACKAGES)),
        ("cargo", cargo()),
        ("cache folder", cache_folder()),
    ];
    let finding = |(subject, problem): (&str, _)| Finding {
        subject: subject.into(),
        problem,
    };
    checks.map(finding).into()
}

fn processor() -> Option<Problem> {
    (ARCH != "x86_64").then(|| Problem::new(format!("this is {ARCH}"), "use an x86-64 machine"))
}

fn cargo() -> Option<Problem> {
    let version = Command::new("cargo").arg("--version").output();
    let works = version.is_ok_and(|output| output.status.success());
    // Installed parts need no compiler.
    if works || installed::folder().is_some() {
        return None;
    }
    Some(Problem::new(
        "`cargo --version` does not run",
        "install Rust from https://rustup.rs",
    ))
}

fn cache_folder() -> Option<Problem> {
    let elsewhere = "set VTSIM_CACHE to another folder";
    let Ok(folder) = cache::location() else {
        return Some(Problem::new("HOME is not set", elsewhere));
    };
    let existing = folder.ancestors().find(|path| path.exists())?;
    if !existing.is_dir() || access(existing, AccessFlags::W_OK).is_err() {
        return Some(Problem::new(
            format!("{} is not a writable folder", existing.display()),
            elsewhere,
        ));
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
    (!built && free_gib < NEEDED_GIB).then(|| Problem::new(cause, elsewhere))
}
