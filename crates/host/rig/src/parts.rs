//! Where the built parts are, and the id that names them.

use std::path::{Path, PathBuf};

use crate::debian::VERSIONS;
use crate::error::BuildError;
use crate::files::copy_tree;
use crate::sources;

/// The code on the host that shapes a run: it reads the scenario, packs the images, starts QEMU
/// and writes the results.
const HOST_SOURCES: [&str; 6] = [
    "Cargo.",
    "crates/abi/",
    "crates/common/",
    "crates/host/",
    "crates/model/",
    "vtctl/",
];

/// The folder that each recipe has filled.
pub(crate) struct Folders<'a> {
    pub packages: &'a Path,
    pub userland: &'a Path,
    pub programs: &'a Path,
    pub xen: &'a Path,
    pub busybox: &'a Path,
    pub qemu: &'a Path,
    pub linux: &'a Path,
}

/// The files that a rig and its nodes boot from, and the QEMU that runs them.
#[derive(Clone, Debug)]
pub struct Parts {
    pub xen: PathBuf,
    /// For Dom0 and the nodes alike.
    pub kernel: PathBuf,
    pub qemu: PathBuf,
    /// Lists the Debian packages that all this was built from.
    pub versions: PathBuf,
    /// Makes raw control calls, for tests and debugging.
    pub nsx_call: PathBuf,
    firmware: PathBuf,
    /// A folder with the kernel's modules.
    pub modules: PathBuf,
    pub daemon: PathBuf,
    pub agent: PathBuf,
    pub busybox: PathBuf,
    /// BusyBox's commands, one on each line.
    pub applets: PathBuf,
    /// A folder with the programs of Debian's that every Dom0 runs.
    pub dom0_tools: PathBuf,
    /// A folder with those that only a Dom0 with a script has, such as `xl`.
    pub script_tools: PathBuf,
    /// A folder with the libraries of both.
    pub libraries: PathBuf,
    /// A folder with that program, and all that it needs to run on the host.
    pub mke2fs: PathBuf,
}

impl Parts {
    pub(crate) fn in_folders(folders: &Folders) -> Self {
        Self {
            xen: folders.xen.join("xen"),
            kernel: folders.linux.join("vmlinux"),
            modules: folders.linux.join("modules"),
            qemu: folders.qemu.join("qemu-system-x86_64"),
            versions: folders.packages.join(VERSIONS),
            nsx_call: folders.programs.join("nsx-call"),
            firmware: folders.qemu.join("firmware"),
            daemon: folders.programs.join("nnc-daemon"),
            agent: folders.programs.join("vtsim-agent"),
            busybox: folders.busybox.join("busybox"),
            applets: folders.busybox.join("applets"),
            dom0_tools: folders.userland.join("bin"),
            script_tools: folders.userland.join("script-bin"),
            libraries: folders.userland.join("lib"),
            mke2fs: folders.userland.join("mke2fs"),
        }
    }

    /// As [`Parts::copy_to`] lays them out.
    pub(crate) fn in_folder(folder: &Path) -> Self {
        Self::in_folders(&Folders {
            packages: folder,
            userland: folder,
            programs: folder,
            xen: folder,
            busybox: folder,
            qemu: folder,
            linux: folder,
        })
    }

    /// All but the list of versions, which may differ between two builds of the same bytes.
    fn contents(&self) -> [&Path; 14] {
        [
            &self.xen,
            &self.kernel,
            &self.modules,
            &self.qemu,
            &self.nsx_call,
            &self.firmware,
            &self.daemon,
            &self.agent,
            &self.busybox,
            &self.applets,
            &self.dom0_tools,
            &self.script_tools,
            &self.libraries,
            &self.mke2fs,
        ]
    }

    /// A hash of all that a run's bytes depend on, besides the scenario and the user's files.
    pub fn id(&self) -> Result<String, BuildError> {
        let mut key = sources::key(&HOST_SOURCES);
        for path in self.contents() {
            key = key.with_tree(path)?;
        }
        Ok(key.to_hex())
    }

    pub(crate) fn copy_to(&self, folder: &Path) -> Result<(), BuildError> {
        for path in self.contents().into_iter().chain([&*self.versions]) {
            copy_tree(path, &folder.join(path.file_name().unwrap_or_default()))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn the_id_follows_every_part_and_not_its_place() {
        let folder = tempfile::tempdir().unwrap();
        let parts = Parts::in_folder(folder.path());
        fs::create_dir(&parts.firmware).unwrap();
        let files = parts.contents().map(|path| match path.is_dir() {
            true => path.join("bios"),
            false => path.into(),
        });
        for file in files.iter().chain([&parts.versions]) {
            fs::write(file, "old").unwrap();
        }
        let mut ids = std::collections::BTreeSet::from([parts.id().unwrap()]);
        for file in files {
            fs::write(file, "new").unwrap();
            assert!(ids.insert(parts.id().unwrap()));
        }
        let copy = tempfile::tempdir().unwrap();
        parts.copy_to(copy.path()).unwrap();
        let copy = Parts::in_folder(copy.path());
        assert_eq!(copy.id().unwrap(), parts.id().unwrap());
    }
}
