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
/// Lists the newer sources that the mirror's index has, but that could not be fetched.
const UNAVAILABLE: &str = "unavailable.txt";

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

    /// One for each source that is older than Debian's newest.
    pub fn warnings(&self) -> Result<Vec<String>, BuildError> {
        let warning = |newest: &str| {
            format!(
                "the source of {newest} could not be fetched, so an older one from {} is used, \
                 which lacks its security fixes; to try again, run `vtctl cache --clear`",
                self.suite
            )
        };
        let unavailable = read_text(&self.folder.join(UNAVAILABLE))?;
        Ok(unavailable.lines().map(warning).collect())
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
        let mut unavailable = String::new();
        for package in self.suite.source_packages() {
            if let Some(newest) = self.download_source(package, &sources)? {
                unavailable += &format!("{newest}\n");
            }
        }
        self.download_binaries(&debs)?;
        let files = [list(&sources)?, list(&debs)?].concat();
        let versions = files.iter().filter_map(|file| version_line(file)).collect();
        for (name, text) in [(VERSIONS, versions), (UNAVAILABLE, unavailable)] {
            fs::write(out.join(name), text).at("write", out)?;
        }
        Ok(())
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

    /// A mirror may list a source whose files it lacks. Then this takes the one in the main suite,
    /// and if that is older, returns the name and version of the one that it missed.
    fn download_source(&self, package: &str, folder: &Path) -> Result<Option<String>, BuildError> {
        let download = |package: &str| {
            let arguments = ["source", "--download-only", package];
            self.step
                .run(self.command().args(arguments).current_dir(folder))
        };
        let mut ask = self.command();
        ask.args(["source", "--print-uris", package])
            .current_dir(&self.state);
        match download(package) {
            Err(BuildError::Tool { .. }) => {}
            result => return result.map(|()| None),
        }
        let answer = ask.output().at("run", Path::new("apt-get"))?.stdout;
        let answer = String::from_utf8_lossy(&answer);
        let newest = answer.split(' ').find(|word| word.ends_with(".dsc"));
        // The failed attempt may have left some of its files.
        for file in list(folder)? {
            if name_and_version(&file).is_some_and(|(name, _)| name == package) {
                fs::remove_file(&file).at("remove", &file)?;
            }
        }
        download(&format!("{package}/{}", self.suite))?;
        let missed = newest.filter(|file| !folder.join(file).exists());
        Ok(missed
            .and_then(|file| name_and_version(Path::new(file)))
            .map(|(name, version)| format!("{name} {version}")))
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

/// From the name of one of Debian's files, as apt saves it.
fn name_and_version(file: &Path) -> Option<(&str, String)> {
    let mut words = file.file_stem()?.to_str()?.split('_');
    Some((words.next()?, words.next()?.replace("%3a", ":")))
}

/// The line of [`VERSIONS`] for a binary package or a source's description.
fn version_line(file: &Path) -> Option<String> {
    let (name, version) = name_and_version(file)?;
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
