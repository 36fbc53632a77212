//! Downloads all that a build root is made from, with a private apt state. Nothing is installed.

use std::env;
use std::fmt;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::str::FromStr;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::files::{list, read_text, remove_tree};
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

/// An apt pattern for the package that has the stock kernel. Its name changes with each update.
pub const KERNEL: &str =
    "?and(?name(^linux-image-),?reverse-depends(?exact-name(linux-image-amd64)))";

pub const VMLINUZ: &str = "vmlinuz";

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

impl Suite {
    fn binary_packages(self) -> String {
        match self {
            Self::Bookworm => format!("{FOR_XEN} libclang1-14 libclang-common-14-dev"),
            Self::Trixie => {
                format!("{FOR_XEN} libclang1-19 libclang-common-19-dev {FOR_THE_REST_OF_THE_RIG}")
            }
        }
    }

    fn source_packages(self) -> &'static [&'static str] {
        match self {
            Self::Bookworm => &["xen"],
            Self::Trixie => &["busybox", "qemu", "xen"],
        }
    }
}

/// One suite's packages, as they were on the day that they were fetched.
pub struct Packages {
    pub suite: Suite,
    /// It has the folders `debs` and `sources`, and [`VERSIONS`].
    pub folder: PathBuf,
    pub versions: String,
}

impl Packages {
    pub fn fetch(cache: &Cache, suite: Suite, task: &str) -> Result<Self, BuildError> {
        let key = Key::default()
            .with(suite.binary_packages())
            .with(suite.source_packages().join(" "));
        let folder = cache.part(&suite.to_string(), key, task, |step, out| {
            prerequisites::require_all()?;
            let state = cache.empty_work_folder("apt")?;
            Apt { step, suite, state }.download_all(out)
        })?;
        let versions = read_text(&folder.join(VERSIONS))?;
        Ok(Self {
            suite,
            folder,
            versions,
        })
    }
}

/// Unpacks the package of Debian's stock kernel into `out`, where [`VMLINUZ`] then leads to it.
pub fn fetch_kernel(cache: &Cache, step: &Step, out: &Path) -> Result<(), BuildError> {
    prerequisites::require_apt()?;
    let state = cache.empty_work_folder("apt")?;
    let apt = Apt {
        step,
        suite: Suite::Trixie,
        state,
    };
    apt.update()?;
    step.run(
        apt.command()
            .args(["download", KERNEL])
            .current_dir(&apt.state),
    )?;
    // The main suite may have an older one than security.
    let packages = list(&apt.state)?
        .into_iter()
        .filter(|file| version_line(file).is_some());
    let newest = packages.max_by_key(|file| numbers_in(file));
    let package = newest
        .ok_or_else(|| BuildError::Machine("Debian's mirror has no linux-image-amd64".into()))?;
    step.run(
        Command::new("dpkg-deb")
            .arg("--extract")
            .arg(&package)
            .arg(out),
    )?;
    remove_tree(&apt.state)?;
    symlink("usr/lib", out.join("lib")).at("write", out)?;
    for folder in list(&out.join("lib/modules"))? {
        let release = folder.file_name().unwrap_or_default().to_string_lossy();
        symlink(format!("boot/vmlinuz-{release}"), out.join(VMLINUZ)).at("write", out)?;
    }
    Ok(())
}

fn numbers_in(file: &Path) -> Vec<u64> {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.split(|c: char| !c.is_ascii_digit())
        .filter_map(|word| word.parse().ok())
        .collect()
}

struct Apt<'a> {
    step: &'a Step,
    suite: Suite,
    state: PathBuf,
}

impl Apt<'_> {
    fn download_all(&self, out: &Path) -> Result<(), BuildError> {
        let (debs, sources) = (out.join("debs"), out.join("sources"));
        for folder in [&debs, &sources] {
            fs::create_dir(folder).at("create", folder)?;
        }
        self.update()?;
        self.step.run(
            self.command()
                .args(["source", "--download-only"])
                .args(self.suite.source_packages())
                .current_dir(&sources),
        )?;
        self.download_binaries(&debs)?;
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
                    self.suite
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

    fn download_binaries(&self, folder: &Path) -> Result<(), BuildError> {
        self.step.run(
            self.command()
                .args(["install", "--download-only", "--no-install-recommends"])
                .args(self.suite.binary_packages().split(' ')),
        )?;
        for file in list(&self.state.join("archives"))? {
            if let Some(name) = file.file_name().filter(|_| version_line(&file).is_some()) {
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
