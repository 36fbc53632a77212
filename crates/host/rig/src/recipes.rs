//! What each part is built from. The scripts in `recipes/` say how.

use std::path::PathBuf;

use crate::build_root::{self, BuildRoot};
use crate::cache::Cache;
use crate::debian::Packages;
use crate::error::BuildError;
use crate::sources;

const CARGO_SCRIPT: &str = "programs.sh";

const XEN_INPUTS: &[&str] = &[
    "crates/abi/src/",
    "crates/host/rig/recipes/scheduler.sh",
    "crates/xen/",
    "generated/",
    "sched-nsx/src/",
    "xen-patches/",
];
const DOM0_AND_GUEST_INPUTS: &[&str] = &[
    "Cargo.",
    "crates/abi/",
    "crates/common/",
    "crates/dom0/",
    "crates/guest/",
    "crates/model/",
    "crates/xen/",
    "nnc-daemon/",
];

pub const LINUX: Recipe = Recipe {
    part: "linux",
    task: "building Linux, the longest step",
    script: "linux.sh",
    arguments: &[],
    inputs: &[
        "card-driver/",
        "crates/host/rig/kernel.config",
        "crates/host/rig/recipes/linux-cc.sh",
    ],
};
pub const DEBIAN_KERNEL: Recipe = Recipe {
    part: "debian-kernel",
    task: "building the card's driver for Debian's kernel",
    script: "debian-kernel.sh",
    arguments: &[],
    inputs: &["card-driver/"],
};
pub const QEMU: Recipe = Recipe {
    part: "qemu",
    task: "building QEMU",
    script: "qemu.sh",
    arguments: &[],
    inputs: &["qemu-patches/"],
};
pub const XEN: Recipe = Recipe {
    part: "xen",
    task: "building Xen and the scheduler",
    script: "xen.sh",
    arguments: &["rig"],
    inputs: XEN_INPUTS,
};
pub const BUSYBOX: Recipe = Recipe {
    part: "busybox",
    task: "building BusyBox",
    script: "busybox.sh",
    arguments: &[],
    inputs: &["busybox-patches/"],
};
pub const USERLAND: Recipe = Recipe {
    part: "userland",
    task: "unpacking the build root, and Dom0's tools",
    script: "userland.sh",
    arguments: &[],
    inputs: &[],
};
pub const PROGRAMS: Recipe = Recipe {
    part: "programs",
    task: "building nnc-daemon and the nodes' agent",
    script: CARGO_SCRIPT,
    arguments: &["static", "nnc-daemon", "vtsim-agent", "vtsim-libxc"],
    inputs: DOM0_AND_GUEST_INPUTS,
};
/// Dynamic, because it loads the host's MPI.
pub const RELAY: Recipe = Recipe {
    part: "relay",
    task: "building the relay for MPI",
    script: CARGO_SCRIPT,
    arguments: &["dynamic", "vtsim-relay"],
    inputs: &[
        "Cargo.",
        "crates/abi/",
        "crates/common/protocol/",
        "crates/host/relay/",
        "crates/model/plan/",
    ],
};
pub const VTCTL: Recipe = Recipe {
    part: "vtctl",
    task: "building a vtctl that runs on any Linux",
    script: CARGO_SCRIPT,
    arguments: &["static", "vtctl"],
    inputs: &[""],
};
pub const HOST_XEN: Recipe = Recipe {
    part: "host-xen",
    task: "building Xen for a real machine",
    arguments: &["host"],
    ..XEN
};
pub const HOST_DAEMON: Recipe = Recipe {
    part: "host-daemon",
    task: "building nnc-daemon for that Xen",
    arguments: &["static", "nnc-daemon"],
    ..PROGRAMS
};

pub struct Recipe {
    part: &'static str,
    pub task: &'static str,
    script: &'static str,
    arguments: &'static [&'static str],
    /// The paths of our sources that it reads, or how they start.
    inputs: &'static [&'static str],
}

impl Recipe {
    /// The part's folder. If it must be built, the user sees that as `task`.
    pub fn build(
        &self,
        cache: &Cache,
        packages: &Packages,
        task: &str,
    ) -> Result<PathBuf, BuildError> {
        let scripts = ["common.sh", self.script].map(|name| format!("{}{name}", sources::RECIPES));
        let key = sources::key(&[self.inputs, &[&scripts[0], &scripts[1]]].concat())
            .with(self.arguments.join(" "))
            .with(build_root::key(packages).to_hex());
        cache.part(self.part, key, task, |step, out| {
            let root = BuildRoot::open(cache, step, packages)?;
            if self.script == CARGO_SCRIPT {
                root.fetch_crates()?;
            }
            root.run(self.script, self.arguments, out)
        })
    }
}
