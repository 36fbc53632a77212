//! Fetches Debian 12 packages with a private apt state. Nothing is installed.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::files::write_if_changed;
use crate::key::Key;
use crate::step::Step;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
const DEFAULT_MIRROR: &str = "http://deb.debian.org/debian";
const USERLAND: [&str; 4] = ["busybox", "nftables", "xen-utils-4.17", "xenstore-utils"];

pub struct Apt<'a> {
    step: &'a Step,
    state: PathBuf,
}

impl<'a> Apt<'a> {
    pub fn update(cache: &Cache, step: &'a Step) -> Result<Self, BuildError> {
        let state = cache.work_folder("apt")?;
        cache.empty_work_folder("apt/archives")?;
        for folder in ["apt/lists/partial", "apt/archives/partial", "apt/empty"] {
            cache.work_folder(folder)?;
        }
        let mirror = env::var("VTSIM_DEBIAN_MIRROR").unwrap_or_else(|_| DEFAULT_MIRROR.into());
        let source = format!("[arch=amd64 signed-by={KEYRING}] {mirror} bookworm main");
        let list = format!("deb {source}\ndeb-src {source}\n");
        write_if_changed(&state.join("sources.list"), list.as_bytes())?;
        // With nothing marked as installed, apt fetches every dependency.
        write_if_changed(&state.join("status"), b"")?;
        let apt = Self { step, state };
        step.run(apt.command().args(["update", "--error-on=any"]))?;
        Ok(apt)
    }

    fn command(&self) -> Command {
        let mut command = Command::new("apt-get");
        for (option, path) in [
            ("Dir::Etc::sourcelist", "sources.list"),
            ("Dir::Etc::sourceparts", "empty"),
            ("Dir::Etc::preferencesparts", "empty"),
            ("Dir::State", ""),
            ("Dir::State::status", "status"),
            ("Dir::Cache", ""),
        ] {
            let path = self.state.join(path);
            command.arg(format!("-o{option}={}", path.display()));
        }
        command.args(["-y", "-oAcquire::Retries=3", "-oAPT::Default-Release="]);
        command
    }

    /// Unpacks a source package, with Debian's patches applied, into the empty `folder`.
    /// Returns the top of its tree.
    pub fn source(&self, package: &str, folder: &Path) -> Result<PathBuf, BuildError> {
        self.step
            .run(self.command().args(["source", package]).current_dir(folder))?;
        let tree = list(folder)?.into_iter().find(|path| path.is_dir());
        tree.ok_or_else(|| BuildError::Machine(format!("apt-get unpacked no source of {package}")))
    }

    /// Unpacks one binary package into the empty `folder`.
    pub fn unpack(&self, package: &str, folder: &Path) -> Result<(), BuildError> {
        self.step.run(
            self.command()
                .args(["download", package])
                .current_dir(folder),
        )?;
        list(folder)?
            .iter()
            .try_for_each(|deb| self.extract(deb, folder))
    }

    /// Unpacks these packages and all that they depend on into `folder`.
    pub fn unpack_with_dependencies(
        &self,
        packages: &[&str],
        folder: &Path,
    ) -> Result<(), BuildError> {
        let install = ["install", "--download-only", "--no-install-recommends"];
        self.step.run(self.command().args(install).args(packages))?;
        for deb in list(&self.state.join("archives"))? {
            let name = deb.file_name().unwrap_or_default().to_string_lossy();
            // The C library always comes from the host, like the programs that users bring.
            if name.ends_with(".deb") && !name.starts_with("libc6_") {
                self.extract(&deb, folder)?;
            }
        }
        Ok(())
    }

    fn extract(&self, deb: &Path, folder: &Path) -> Result<(), BuildError> {
        self.step
            .run(Command::new("dpkg-deb").arg("-x").arg(deb).arg(folder))?;
        fs::remove_file(deb).at("remove", deb)
    }
}

fn list(folder: &Path) -> Result<Vec<PathBuf>, BuildError> {
    let entries = fs::read_dir(folder).at("list", folder)?;
    let paths = entries.map(|entry| Ok(entry.at("list", folder)?.path()));
    paths.collect()
}

/// A tree with the programs that Dom0 and the nodes take from Debian, and their libraries.
pub fn userland(cache: &Cache) -> Result<PathBuf, BuildError> {
    let key = Key::default().with(USERLAND.join(" "));
    let task = "fetching Xen's tools, BusyBox and nftables";
    cache.part("userland", key, task, |step, out| {
        Apt::update(cache, step)?.unpack_with_dependencies(&USERLAND, out)
    })
}

pub fn static_busybox(cache: &Cache) -> Result<PathBuf, BuildError> {
    let package = "busybox-static";
    let unpack = |step: &Step, out: &Path| Apt::update(cache, step)?.unpack(package, out);
    Ok(cache
        .part(package, Key::default(), "fetching a static BusyBox", unpack)?
        .join("bin/busybox"))
}
