//! A rig that was built ahead of time and installed with a package.

use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{AtPath, RigError};
use crate::images::{BUSYBOX, DOM0_PROGRAMS};
use crate::software::libraries::resolve;
use crate::{Rig, sources};

const INSTALLED: &str = "/usr/lib/vtsim/rig";
pub(crate) const RELAY: &str = "vtsim-relay";
/// Holds the hash of the sources that the rig was built from.
const STAMP: &str = "sources";

fn stamp() -> String {
    sources::key(&[""]).to_hex()
}

impl Rig {
    fn in_folder(folder: &Path) -> Self {
        Self {
            xen: folder.join("xen"),
            kernel: folder.join("vmlinux"),
            daemon: folder.join("nnc-daemon"),
            agent: folder.join("vtsim-agent"),
            debian_root: folder.join("debian"),
            static_busybox: folder.join("busybox-static"),
        }
    }

    /// Only one that was built from the same sources as this program will do.
    pub(crate) fn installed() -> Option<Self> {
        let folder = Path::new(INSTALLED);
        (fs::read_to_string(folder.join(STAMP)).ok()? == stamp()).then(|| Self::in_folder(folder))
    }

    /// Copies all that a run needs into `folder`, to be installed.
    pub fn export(&self, folder: &Path) -> Result<(), RigError> {
        let to = Self::in_folder(folder);
        let files = |rig: &Self| {
            [
                &rig.xen,
                &rig.kernel,
                &rig.daemon,
                &rig.agent,
                &rig.static_busybox,
            ]
            .map(PathBuf::clone)
        };
        let mut copies: Vec<_> = files(self).into_iter().zip(files(&to)).collect();
        copies.push((Self::build_relay(&Default::default())?, folder.join(RELAY)));
        let programs = DOM0_PROGRAMS
            .iter()
            .chain(&[BUSYBOX])
            .map(|program| self.debian_root.join(program));
        for program in programs.chain([self.daemon.clone()]) {
            let libraries =
                resolve(&program, &self.debian_libraries()).map_err(RigError::Machine)?;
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
        fs::write(folder.join(STAMP), stamp()).at("write", folder)
    }
}
