//! Checks whether this machine can build a rig's parts and run it.

use std::env::consts::ARCH;
use std::fs;

use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};

use crate::prerequisites::{self, Problem};
use crate::{cache, installed};

/// The downloads, the build root, and Linux's build tree.
const NEEDED_GIB: u64 = 5;

#[derive(Clone, Debug)]
pub struct Finding {
    pub subject: String,
    pub problem: Option<Problem>,
}

pub fn doctor() -> Vec<Finding> {
    let is_built = installed::folder().is_some();
    let finding = |subject: &str, problem| Finding {
        subject: subject.into(),
        problem,
    };
    let mut findings = vec![finding("processor", processor())];
    // Installed parts need no tools to build them.
    for (subject, check) in prerequisites::CHECKS {
        findings.push(finding(subject, (!is_built).then(check).flatten()));
    }
    findings.push(finding("cache folder", cache_folder(is_built)));
    findings
}

fn processor() -> Option<Problem> {
    (ARCH != "x86_64").then(|| Problem::new(format!("this is {ARCH}"), "use an x86-64 machine"))
}

fn cache_folder(is_installed: bool) -> Option<Problem> {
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
    // Linux is built last.
    let is_linux = |entry: fs::DirEntry| entry.file_name().to_string_lossy().starts_with("linux-");
    let is_built =
        is_installed || fs::read_dir(&folder).is_ok_and(|entries| entries.flatten().any(is_linux));
    let space = statvfs(existing).ok()?;
    let free_gib = (space.blocks_available() * space.fragment_size()) >> 30;
    let cause = format!(
        "{} has {free_gib} GiB free; the build needs {NEEDED_GIB}",
        folder.display()
    );
    (!is_built && free_gib < NEEDED_GIB).then(|| Problem::new(cause, elsewhere))
}
