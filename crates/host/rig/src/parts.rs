//! Where the built parts are, and how they are laid out for installing.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{AtPath, BuildError};
use crate::installed::RELAY;
use crate::software::libraries::resolve;

/// This and the next are paths in [`Parts::debian_root`].
pub const BUSYBOX: &str = "bin/busybox";
pub const DOM0_PROGRAMS: [&str; 5] = [
    "usr/lib/xen-4.17/bin/xen-init-dom0",
    "usr/lib/xen-4.17/bin/xenstored",
    "usr/lib/xen-4.17/bin/xl",
    "usr/bin/xenstore-write",
    "usr/sbin/nft",
];

/// The files that a rig and its nodes boot from.
#[derive(Clone, Debug)]
pub struct Parts {
    pub xen: PathBuf,
    /// For Dom0 and the nodes alike.
    pub kernel: PathBuf,
    pub(crate) daemon: PathBuf,
    pub(crate) agent: PathBuf,
    /// Debian's Xen tools, BusyBox and nftables, unpacked.
    pub debian_root: PathBuf,
    pub(crate) static_busybox: PathBuf,
}

impl Parts {
    /// As [`Parts::copy_to`] lays them out.
    pub(crate) fn in_folder(folder: &Path) -> Self {
        Self {
            xen: folder.join("xen"),
            kernel: folder.join("vmlinux"),
            daemon: folder.join("nnc-daemon"),
            agent: folder.join("vtsim-agent"),
            debian_root: folder.join("debian"),
            static_busybox: folder.join("busybox-static"),
        }
    }

    pub(crate) fn debian_libraries(&self) -> [PathBuf; 2] {
        ["lib", "usr/lib"].map(|lib| self.debian_root.join(lib).join("x86_64-linux-gnu"))
    }

    /// Of Debian's tree, it copies only the programs that a run uses and their libraries.
    pub(crate) fn copy_to(&self, folder: &Path, relay: &Path) -> Result<(), BuildError> {
        let to = Self::in_folder(folder);
        let files = |parts: &Self| {
            [
                &parts.xen,
                &parts.kernel,
                &parts.daemon,
                &parts.agent,
                &parts.static_busybox,
            ]
            .map(PathBuf::clone)
        };
        let mut copies: Vec<_> = files(self).into_iter().zip(files(&to)).collect();
        copies.push((relay.to_owned(), folder.join(RELAY)));
        let programs = DOM0_PROGRAMS
            .iter()
            .chain(&[BUSYBOX])
            .map(|program| self.debian_root.join(program));
        for program in programs.chain([self.daemon.clone()]) {
            let libraries =
                resolve(&program, &self.debian_libraries()).map_err(BuildError::Machine)?;
            for file in libraries.into_iter().map(|(_, file)| file).chain([program]) {
                if let Ok(inside) = file.strip_prefix(&self.debian_root) {
                    copies.push((file.clone(), to.debian_root.join(inside)));
                }
            }
        }
        for (source, copy) in copies {
            fs::create_dir_all(copy.parent().unwrap_or(folder))
                .and_then(|()| fs::copy(source, &copy))
                .at("write", &copy)?;
        }
        Ok(())
    }
}
