//! The private Debian root that recipes run in, so that nothing of the host's gets into a part.

use std::fs;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use nix::unistd::geteuid;

use crate::cache::Cache;
use crate::debian::Packages;
use crate::error::{AtPath, BuildError};
use crate::files::{list, remove_tree};
use crate::key::Key;
use crate::prerequisites::{self, user_namespace};
use crate::sources;
use crate::step::Step;

const UNPACK: &str = include_str!("../recipes/unpack-root.sh");
/// Holds the root's [`key`], once it is whole.
const STAMP: &str = "stamp";
/// The devices that builds use, with their minor numbers.
const DEVICES: [(&str, u64); 3] = [("null", 3), ("zero", 5), ("urandom", 9)];
const MEMORY_DEVICES_MAJOR: u64 = 1;
const IN_USER_NAMESPACE: &str = r#"mount --rbind /dev "$1/dev" && exec chroot "$@""#;

/// A hash of all that a root is made from.
pub fn key(packages: &Packages) -> Key {
    Key::default().with(&packages.versions).with(UNPACK)
}

pub struct BuildRoot<'a> {
    step: &'a Step,
    folder: PathBuf,
}

impl<'a> BuildRoot<'a> {
    /// Unpacks the root unless an earlier build has left it, and puts our sources in it.
    pub fn open(cache: &Cache, step: &'a Step, packages: &Packages) -> Result<Self, BuildError> {
        packages.selection.require_tools()?;
        let name = packages.selection.name();
        let (folder, key) = (cache.work_folder(&name)?, key(packages).to_hex());
        if !fs::read_to_string(folder.join(STAMP)).is_ok_and(|stamp| stamp == key) {
            cache.empty_work_folder(&name)?;
            let unpack = folder.join("unpack-root.sh");
            fs::write(&unpack, UNPACK).at("write", &unpack)?;
            step.run(Command::new("sh").args([&unpack, &packages.folder, &folder]))?;
            fs::write(folder.join(STAMP), key).at("write", &folder)?;
        }
        sources::mirror(&cache.work_folder(&format!("{name}/vtsim"))?)?;
        Ok(Self { step, folder })
    }

    /// The host's cargo does this, since it knows the user's registry and its certificates.
    pub fn fetch_crates(&self) -> Result<(), BuildError> {
        self.step.run(
            Command::new("cargo")
                .args(["vendor", "--quiet", "--locked", "--respect-source-config"])
                .arg("../build/crates")
                .current_dir(self.folder.join("vtsim")),
        )
    }

    /// Runs a script of `recipes/` with its arguments, and moves what it has made into `out`.
    pub fn run(&self, script: &str, arguments: &[&str], out: &Path) -> Result<(), BuildError> {
        let [scratch, made] = ["build/scratch", "out"].map(|name| self.folder.join(name));
        for folder in [&scratch, &made] {
            remove_tree(folder)?;
            fs::create_dir(folder).at("create", folder)?;
        }
        let jobs = thread::available_parallelism().map_or(1, NonZero::get);
        self.step.run(
            self.chroot()
                .arg(&self.folder)
                .args(["/usr/bin/env", "-i", "--chdir=/build/scratch"])
                .args(["PATH=/usr/bin:/usr/sbin", "HOME=/build"])
                .arg(format!("JOBS={jobs}"))
                .arg("sh")
                .arg(format!("/vtsim/{}{script}", sources::RECIPES))
                .args(arguments),
        )?;
        for file in list(&made)? {
            fs::rename(&file, out.join(file.file_name().unwrap_or_default())).at("move", &file)?;
        }
        remove_tree(&scratch)
    }

    /// Root needs no namespace, which a container may refuse, as long as it can make the devices.
    fn chroot(&self) -> Command {
        if !(geteuid().is_root() && self.make_devices()) {
            return user_namespace(IN_USER_NAMESPACE);
        }
        let mut chroot = Command::new("chroot");
        chroot.env("PATH", prerequisites::search_path());
        chroot
    }

    fn make_devices(&self) -> bool {
        DEVICES.into_iter().all(|(name, minor)| {
            let path = self.folder.join("dev").join(name);
            let device = makedev(MEMORY_DEVICES_MAJOR, minor);
            // It may be there already. And on a file system with `nodev`, it would not open.
            mknod(&path, SFlag::S_IFCHR, Mode::S_IRUSR | Mode::S_IWUSR, device).ok();
            fs::File::open(path).is_ok()
        })
    }
}
