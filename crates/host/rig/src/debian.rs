//! Downloads all that a build root is made from, with a private apt state. Nothing is installed.

use std::env;
use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::files::{list, read_text};
use crate::key::Key;
use crate::prerequisites;
use crate::step::Step;

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";
/// Each has the variable that names another mirror, the default, and its suite's suffix. Security
/// comes first, so that a version which is in both is fetched from where it was first published.
const ARCHIVES: [(&str, &str, &str); 2] = [
    (
        "VTSIM_DEBIAN_SECURITY_MIRROR",
        "http://deb.debian.org/debian-security",
        "-security",
    ),
    ("VTSIM_DEBIAN_MIRROR", "http://deb.debian.org/debian", ""),
];

/// What it takes to build Xen and the daemon.
const FOR_XEN: &str = "?essential bison cargo-web dpkg-dev flex gcc libc6-dev liblzma-dev \
    libxen-dev libzstd-dev make mawk pkgconf python3 rust-web-src rustc-web zlib1g-dev";
const FOR_THE_REST_OF_THE_RIG: &str = "bc e2fsprogs libelf-dev libglib2.0-dev linux-source-6.12 \
    meson nftables ninja-build patchelf python3-pip python3-setuptools python3-venv \
    qemu-system-data seabios xen-utils-4.20 xenstore-utils";

/// What it takes to build a module for the stock kernel, which the headers' package brings along.
const FOR_THE_KERNEL: &str = "?essential gcc kmod linux-headers-amd64 make mawk";
/// How the name of the kernel's own package starts. It is a recipe's source, and no part of a root.
const KERNEL_IMAGE: &str = "linux-image-";

/// Lists every package with its version.
pub const VERSIONS: &str = "versions.txt";

/// A release of Debian. The rig is always built from [`Suite::Trixie`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    Bookworm,
    Trixie,
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bookworm => "bookworm",
            Self::Trixie => "trixie",
        })
    }
}

impl FromStr for Suite {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "bookworm" => Ok(Self::Bookworm),
            "trixie" => Ok(Self::Trixie),
            _ => Err("the suite must be bookworm (Debian 12) or trixie (Debian 13)"),
        }
    }
}

/// Which packages a build root has.
#[derive(Clone, Copy)]
pub enum Selection {
    /// For Xen and the daemon of this suite. Trixie's is for the whole rig.
    Rig(Suite),
    StockKernel,
}

impl Selection {
    /// Of its part in the cache, and of its build root.
    pub fn name(self) -> String {
        match self {
            Self::Rig(suite) => suite.to_string(),
            Self::StockKernel => "kernel-packages".into(),
        }
    }

    /// Fails with the first thing that this machine lacks for it.
    pub fn require_tools(self) -> Result<(), BuildError> {
        match self {
            Self::Rig(_) => prerequisites::require_all(),
            Self::StockKernel => prerequisites::require_for_kernel(),
        }
    }

    fn suite(self) -> Suite {
        match self {
            Self::Rig(suite) => suite,
            Self::StockKernel => Suite::Trixie,
        }
    }

    fn binary_packages(self) -> String {
        match self {
            Self::Rig(Suite::Bookworm) => format!("{FOR_XEN} libclang1-14 libclang-common-14-dev"),
            Self::Rig(Suite::Trixie) => {
                format!("{FOR_XEN} libclang1-19 libclang-common-19-dev {FOR_THE_REST_OF_THE_RIG}")
            }
            Self::StockKernel => FOR_THE_KERNEL.into(),
        }
    }

    fn source_packages(self) -> &'static [&'static str] {
        match self {
            Self::Rig(Suite::Bookworm) => &["xen"],
            Self::Rig(Suite::Trixie) => &["busybox", "qemu", "xen"],
            Self::StockKernel => &[],
        }
    }
}

/// A selection's packages, as they were on the day that they were fetched.
pub struct Packages {
    pub selection: Selection,
    /// It has the folders `debs` and `sources`, and [`VERSIONS`].
    pub folder: PathBuf,
    pub versions: String,
}

impl Packages {
    pub fn fetch(cache: &Cache, selection: Selection, task: &str) -> Result<Self, BuildError> {
        let key = Key::default()
            .with(selection.binary_packages())
            .with(selection.source_packages().join(" "));
        let folder = cache.part(&selection.name(), key, task, |step, out| {
            selection.require_tools()?;
            let state = cache.empty_work_folder("apt")?;
            let apt = Apt {
                step,
                selection,
                state,
            };
            apt.download_all(out)
        })?;
        let versions = read_text(&folder.join(VERSIONS))?;
        Ok(Self {
            selection,
            folder,
            versions,
        })
    }
}

struct Apt<'a> {
    step: &'a Step,
    selection: Selection,
    state: PathBuf,
}

impl Apt<'_> {
    fn download_all(&self, out: &Path) -> Result<(), BuildError> {
        let (debs, sources) = (out.join("debs"), out.join("sources"));
        for folder in [&debs, &sources] {
            fs::create_dir(folder).at("create", folder)?;
        }
        self.update()?;
        if let names @ [_, ..] = self.selection.source_packages() {
            self.step.run(
                self.command()
                    .args(["source", "--download-only"])
                    .args(names)
                    .current_dir(&sources),
            )?;
        }
        self.download_binaries(&debs, &sources)?;
        let files = [list(&sources)?, list(&debs)?].concat();
        let versions: String = files.iter().filter_map(|file| version_line(file)).collect();
        fs::write(out.join(VERSIONS), versions).at("write", out)
    }

    fn update(&self) -> Result<(), BuildError> {
        for folder in ["lists/partial", "archives/partial", "empty"] {
            fs::create_dir_all(self.state.join(folder)).at("write", &self.state)?;
        }
        let mut lines = String::new();
        for (variable, default, suffix) in ARCHIVES {
            let mirror = env::var(variable).unwrap_or_else(|_| default.into());
            for kind in ["deb", "deb-src"] {
                lines += &format!(
                    "{kind} [arch=amd64 signed-by={KEYRING}] {mirror} {}{suffix} main\n",
                    self.selection.suite()
                );
            }
        }
        // With nothing marked as installed, apt fetches every dependency.
        for (name, text) in [("sources.list", &*lines), ("status", "")] {
            fs::write(self.state.join(name), text).at("write", &self.state)?;
        }
        self.step
            .run(self.command().args(["update", "--error-on=any"]))
    }

    fn download_binaries(&self, debs: &Path, sources: &Path) -> Result<(), BuildError> {
        self.step.run(
            self.command()
                .args(["install", "--download-only", "--no-install-recommends"])
                .args(self.selection.binary_packages().split(' ')),
        )?;
        for file in list(&self.state.join("archives"))? {
            if let Some(name) = file.file_name().filter(|_| version_line(&file).is_some()) {
                let is_kernel = name.to_string_lossy().starts_with(KERNEL_IMAGE);
                let folder = if is_kernel { sources } else { debs };
                fs::rename(&file, folder.join(name)).at("move", &file)?;
            }
        }
        Ok(())
    }

    fn command(&self) -> Command {
        let mut command = Command::new("apt-get");
        for (option, path) in [
            ("Dir::Etc::sourcelist", "sources.list"),
            ("Dir::Etc::sourceparts", "empty"),
            ("Dir::Etc::preferences", "none"),
            ("Dir::Etc::preferencesparts", "empty"),
            ("Dir::State", ""),
            ("Dir::State::status", "status"),
            ("Dir::Cache", ""),
        ] {
            let path = self.state.join(path);
            command.arg(format!("-o{option}={}", path.display()));
        }
        command.args(["-y", "-oAcquire::Retries=3", "-oAcquire::Languages=none"]);
        command.arg("-oAPT::Default-Release=");
        command
    }
}

/// The line of [`VERSIONS`] for a binary package or a source's description, as apt names them.
fn version_line(file: &Path) -> Option<String> {
    let mut words = file.file_stem()?.to_str()?.split('_');
    let (name, version) = (words.next()?, words.next()?.replace("%3a", ":"));
    match file.extension()?.to_str()? {
        "deb" => Some(format!("{name} {version}\n")),
        "dsc" => Some(format!("src:{name} {version}\n")),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_read_from_the_names_of_files() {
        let lines = [
            "libllvm19_1%3a19.1.7-3+b1_amd64.deb",
            "xen_4.20.4+63-g7a-0+deb13u1.dsc",
            "xen_4.20.4+63-g7a.orig.tar.xz",
            "lock",
        ]
        .map(|file| version_line(Path::new(file)).unwrap_or_default());
        assert_eq!(
            lines.concat(),
            "libllvm19 1:19.1.7-3+b1\nsrc:xen 4.20.4+63-g7a-0+deb13u1\n"
        );
    }
}
