//! The rig that the user asked for, and how QEMU runs it.

use std::env;
use std::fs::{self, File};

use vtsim_protocol::daemon::Datapath;
use vtsim_results::{RigKind, RigUsed};

/// The size of QEMU's cache of translated code, which is thrown away whole when it is full. With
/// several CPUs, each node's code is translated separately.
const CODE_MIB: u64 = 256;
const CODE_MIB_PER_NODE: u64 = 6;
const MAX_CODE_MIB: u64 = 2000;

/// The shortcuts that our QEMU must not take: their names with commas between, or `1` for all.
/// A run must give the same bytes either way.
const UNTUNED_VARIABLE: &str = "VTSIM_UNTUNED";

/// It claims no fast string instructions, or memory would be copied a byte at a time. They go
/// together: with `fsrm` and no `erms`, the `memmove` of Linux 6.1 runs wild. Its addresses reach 4 TiB.
const CPU: &str = "max,-erms,-fsrm,-fzrm,-fsrs,-fsrc,phys-bits=42";

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub kind: RigKind,
    pub cpus: u16,
    pub datapath: Datapath,
}

impl Machine {
    /// The default, on which runs repeat.
    pub const EXACT: Self = Self {
        kind: RigKind::Exact,
        cpus: 1,
        datapath: Datapath::Direct,
    };

    /// Its id comes later, once its parts have been built.
    pub fn used(self) -> RigUsed {
        RigUsed {
            rig: self.kind,
            rig_id: None,
            cpus: self.cpus,
            datapath: Some(self.datapath),
        }
    }

    /// Its arguments for QEMU, and for Xen.
    pub fn arguments(self, nodes: u64) -> (String, String) {
        let code = (CODE_MIB + CODE_MIB_PER_NODE * nodes).min(MAX_CODE_MIB);
        let tcg = format!("-cpu {CPU} -accel tcg,tb-size={code}{}", untuned());
        let (for_qemu, for_xen) = match self.kind {
            RigKind::Exact => (
                format!("{tcg},thread=single -icount shift=0,sleep=off"),
                "instruction-clock instruction-counter timer_slop=0",
            ),
            _ if has_kvm() => ("-accel kvm -cpu host".into(), ""),
            _ => (format!("{tcg},thread=multi"), ""),
        };
        let for_xen = match self.datapath {
            Datapath::Direct => format!("{for_xen} direct-path"),
            Datapath::Netfilter => for_xen.into(),
        };
        (for_qemu, for_xen)
    }
}

/// TCG's options for [`UNTUNED_VARIABLE`]. QEMU has the list of names, and refuses any other.
fn untuned() -> String {
    let names = env::var_os(UNTUNED_VARIABLE).unwrap_or_default();
    let names = names.to_string_lossy();
    let names = names.split([',', ' ']).filter(|name| !name.is_empty());
    names
        .map(|name| format!(",untuned={}", if name == "1" { "all" } else { name }))
        .collect()
}

/// Some virtual machines offer a KVM that has no help from the processor, and cannot run Xen.
fn has_kvm() -> bool {
    let flags = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let has_hardware = flags
        .split_whitespace()
        .any(|flag| flag == "vmx" || flag == "svm");
    has_hardware
        && env::var_os("VTSIM_NO_KVM").is_none()
        && File::options()
            .read(true)
            .write(true)
            .open("/dev/kvm")
            .is_ok()
}
