//! The QEMU process that is the rig. It has no network and no disk, and it ends when we do.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use vtsim_plan::{Plan, Scheduler};
use vtsim_protocol::hostlink::{DOORBELL_PORT, MEMORY_BYTES};
use vtsim_rig::Rig;

pub const PROGRAM: &str = "qemu-system-x86_64";
pub const INITRAMFS: &str = "initramfs";
pub const LINK_FILE: &str = "link";

/// `eager-fpu` must stay: lazy FPU switching corrupts Dom0's SSE registers under QEMU.
const XEN_ARGUMENTS: &str = "console=com1 com1=115200 dom0_max_vcpus=1 \
    bootscrub=0 spec-ctrl=no,eager-fpu xpti=no pv-l1tf=no smap=no";

/// Netback's time-outs run on Dom0's clock, which must not matter to a node.
const DOM0_ARGUMENTS: &str = "console=hvc0 quiet panic=-1 mitigations=off random.trust_cpu=on \
    swiotlb=1 xen_timer_slop=1000 xen_netback.max_queues=1 xen_netback.rx_drain_timeout_msecs=2000000000 \
    xen_netback.rx_stall_timeout_msecs=2000000000";

/// Most of it is room for frames in flight, which QEMU only touches when they come.
const DOM0_MIB: u64 = 512;
const DOM0_MIB_PER_NODE: u64 = 3;
const XEN_MIB: u64 = 96;

const TAIL_BYTES: u64 = 8192;
const TAIL_LINES: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RigKind {
    /// One instruction is one nanosecond, and nothing depends on the host.
    Exact,
    /// KVM if this user may use it, else one thread for each CPU. CPU time is the host's.
    Fast,
    /// No QEMU: the Xen that this Dom0 runs on.
    Host,
}

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub kind: RigKind,
    pub cpus: u16,
}

impl Machine {
    /// Its arguments for QEMU, and for Xen.
    fn arguments(self) -> (&'static str, &'static str) {
        match self.kind {
            RigKind::Exact => (
                "-accel tcg,thread=single,tb-size=256 -icount shift=0,sleep=off -cpu max",
                "instruction-clock timer_slop=0",
            ),
            _ if has_kvm() => ("-accel kvm -cpu host", ""),
            _ => ("-accel tcg,thread=multi,tb-size=256 -cpu max", ""),
        }
    }
}

/// The tick becomes the nearest thing that the scheduler has, within the range that it takes.
fn scheduler_arguments(plan: &Plan) -> String {
    let micros = plan.tick.map(|tick| tick.as_nanos().div_ceil(1000));
    let turn = match (plan.scheduler, micros) {
        (Scheduler::Credit, Some(micros)) => {
            format!(" sched_credit_tslice_ms={}", micros.div_ceil(1000))
        }
        (Scheduler::Credit2, Some(micros)) => {
            format!(" sched_ratelimit_us={}", micros.clamp(100, 500_000))
        }
        _ => String::new(),
    };
    format!("sched={}{turn}", plan.scheduler.name())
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

pub struct Files<'a> {
    pub rig: &'a Rig,
    /// QEMU's working folder.
    pub work: &'a Path,
    pub log: &'a Path,
}

pub struct Qemu {
    child: Child,
    log: PathBuf,
}

impl Qemu {
    /// The files go by fixed names in `work`, because Xen is told them and a run must repeat.
    pub fn start(
        machine: Machine,
        plan: &Plan,
        files: &Files,
        doorbell: OwnedFd,
    ) -> io::Result<Self> {
        let Files { rig, work, log } = *files;
        let (for_qemu, for_xen) = machine.arguments();
        let log = path::absolute(log)?;
        let errors = File::options().create(true).append(true).open(&log)?;
        for (name, file) in [("xen", &rig.xen), ("vmlinux", &rig.kernel), ("log", &log)] {
            symlink(file, work.join(name))?;
        }
        let files_mib = fs::metadata(work.join(INITRAMFS))?.len().div_ceil(1 << 20);
        let dom0_mib = DOM0_MIB + 3 * files_mib + DOM0_MIB_PER_NODE * plan.nodes.len() as u64;
        let nodes_mib: u64 = plan
            .nodes
            .iter()
            .map(|node| node.memory_mib.unwrap_or(0) + 1 + u64::from(node.vcpus))
            .sum();
        // Xen's own tables take about a hundredth of what they describe.
        let total_mib = XEN_MIB + files_mib + (dom0_mib + nodes_mib) * 51 / 50;

        let child = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", PROGRAM])
            .args([
                "-nodefaults",
                "-no-user-config",
                "-display",
                "none",
                "-no-reboot",
            ])
            .args(for_qemu.split(' '))
            .args([
                "-smp",
                &machine.cpus.to_string(),
                "-m",
                &total_mib.to_string(),
            ])
            .args(["-seed", &plan.seed.to_string()])
            .args(["-rtc", "base=2000-01-01T00:00:00,clock=vm"])
            .args([
                "-chardev",
                "file,id=console,path=log,append=on",
                "-serial",
                "chardev:console",
            ])
            .args(["-chardev", "stdio,id=doorbell,signal=off", "-device"])
            .arg(format!(
                "isa-debugcon,iobase={DOORBELL_PORT},chardev=doorbell"
            ))
            .args(["-device", "ivshmem-plain,memdev=link", "-object"])
            .arg(format!(
                "memory-backend-file,id=link,mem-path={LINK_FILE},size={MEMORY_BYTES},share=on"
            ))
            .args(["-kernel", "xen", "-append"])
            .arg(format!(
                "{} {XEN_ARGUMENTS} {for_xen} dom0_mem={dom0_mib}M,max:{dom0_mib}M",
                scheduler_arguments(plan)
            ))
            .args(["-initrd", &format!("vmlinux {DOM0_ARGUMENTS},{INITRAMFS}")])
            .current_dir(work)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(doorbell)
            .stderr(errors)
            .spawn()?;
        Ok(Self { child, log })
    }

    /// Xen waits a while before it reboots, and under QEMU that while is long.
    pub fn has_crashed(&self) -> bool {
        let tail = self.console_tail();
        [
            "Hardware Dom0 crashed",
            "Reboot in five seconds",
            "KVM internal error",
        ]
        .iter()
        .any(|sign| tail.contains(sign))
    }

    pub fn wait(&mut self) -> String {
        self.child
            .wait()
            .map_or_else(|error| error.to_string(), |status| status.to_string())
    }

    pub fn console_tail(&self) -> String {
        let read = || -> io::Result<Vec<u8>> {
            let mut file = File::open(&self.log)?;
            file.seek(SeekFrom::Start(
                file.metadata()?.len().saturating_sub(TAIL_BYTES),
            ))?;
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).map(|_| bytes)
        };
        let text = String::from_utf8_lossy(&read().unwrap_or_default()).replace('\r', "");
        let lines: Vec<&str> = text.lines().collect();
        lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
    }
}

impl Drop for Qemu {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
