//! The QEMU process that is the rig. It has no network and no disk, and it ends when we do.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;
use vtsim_plan::{NodeId, Plan, Scheduler};
use vtsim_protocol::hostlink::{DOORBELL_PORT, MEMORY_BYTES, STOP_PORT};
use vtsim_rig::{Key, Rig, RigError};

use crate::error::RunError;
use crate::hostlink::HostLink;
use crate::monitor;

pub const PROGRAM: &str = "qemu-system-x86_64";
pub const INITRAMFS: &str = "initramfs";
const XEN: &str = "xen";
const KERNEL: &str = "vmlinux";
const LINK_FILE: &str = "link";

/// `eager-fpu` must stay: lazy FPU switching corrupts Dom0's SSE registers under QEMU.
const XEN_ARGUMENTS: &str = "console=com1 com1=115200 dom0_max_vcpus=1 \
    bootscrub=0 spec-ctrl=no,eager-fpu xpti=no pv-l1tf=no smap=no";

/// Netback's time-outs run on Dom0's clock, which must not matter to a node.
const DOM0_ARGUMENTS: &str = "console=hvc0 quiet panic=-1 mitigations=off random.trust_cpu=on \
    noreplace-smp rodata=off nofsgsbase \
    swiotlb=1 xen_timer_slop=1000 xen_netback.max_queues=1 xen_netback.rx_drain_timeout_msecs=2000000000 \
    xen_netback.rx_stall_timeout_msecs=2000000000";

/// Most of it is room for frames in flight, which QEMU only touches when they come.
const DOM0_MIB: u64 = 512;
const DOM0_MIB_PER_NODE: u64 = 3;
const XEN_MIB: u64 = 96;

/// QEMU translates each node's code apart, and starts over whenever its cache is full.
const CODE_MIB: u64 = 256;
const CODE_MIB_PER_NODE: u64 = 6;
const MOST_CODE_MIB: u64 = 2000;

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
    /// No Xen either: the model alone, between portals.
    Emulator,
}

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub kind: RigKind,
    pub cpus: u16,
}

impl Machine {
    /// Its arguments for QEMU, and for Xen. With `erms`, memory would be copied a byte at a time.
    fn arguments(self, nodes: u64) -> (String, &'static str) {
        let code = (CODE_MIB + CODE_MIB_PER_NODE * nodes).min(MOST_CODE_MIB);
        match self.kind {
            RigKind::Exact => (
                format!(
                    "-accel tcg,thread=single,tb-size={code} -icount shift=0,sleep=off -cpu max,-erms"
                ),
                "instruction-clock timer_slop=0",
            ),
            _ if has_kvm() => ("-accel kvm -cpu host".into(), ""),
            _ => (
                format!("-accel tcg,thread=multi,tb-size={code} -cpu max,-erms"),
                "",
            ),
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

/// A rig that is ready to start. Its files go by fixed names in `work`, because Xen is told them
/// and a run must repeat.
pub struct Blueprint {
    pub work: TempDir,
    pub total_mib: u64,
    arguments: Vec<String>,
    log: PathBuf,
}

impl Blueprint {
    /// `work` has the initramfs.
    pub fn new(
        machine: Machine,
        plan: &Plan,
        present: &[NodeId],
        rig: &Rig,
        work: TempDir,
        log: &Path,
    ) -> io::Result<Self> {
        let (for_qemu, for_xen) = machine.arguments(present.len() as u64);
        let log = path::absolute(log)?;
        for (name, file) in [(XEN, &rig.xen), (KERNEL, &rig.kernel), ("log", &log)] {
            symlink(file, work.path().join(name))?;
        }
        let files_mib = fs::metadata(work.path().join(INITRAMFS))?
            .len()
            .div_ceil(1 << 20);
        let dom0_mib = DOM0_MIB + 3 * files_mib + DOM0_MIB_PER_NODE * present.len() as u64;
        let nodes_mib: u64 = present
            .iter()
            .map(|&id| plan.node(id))
            .map(|node| node.memory_mib.unwrap_or(0) + 1 + u64::from(node.vcpus))
            .sum();
        // Xen's own tables take about a hundredth of what they describe.
        let total_mib = XEN_MIB + files_mib + (dom0_mib + nodes_mib) * 51 / 50;

        let words = format!(
            "-nodefaults -no-user-config -display none -no-reboot {for_qemu} -smp {} -m {total_mib} \
             -rtc base=2000-01-01T00:00:00,clock=vm \
             -chardev file,id=console,path=log,append=on -serial chardev:console \
             -chardev stdio,id=doorbell,signal=off -device isa-debugcon,iobase={DOORBELL_PORT},chardev=doorbell \
             -object memory-backend-file,id=link,mem-path={LINK_FILE},size={MEMORY_BYTES},share=on \
             -device ivshmem-plain,memdev=link,master=on \
             -device pvpanic,ioport={STOP_PORT} -action panic=pause -qmp unix:{},server=on,wait=off \
             -kernel {XEN}",
            machine.cpus,
            monitor::SOCKET
        );
        let lines = [
            "-append".into(),
            format!(
                "{} {XEN_ARGUMENTS} {for_xen} dom0_mem={dom0_mib}M,max:{dom0_mib}M",
                scheduler_arguments(plan)
            ),
            "-initrd".into(),
            format!("{KERNEL} {DOM0_ARGUMENTS},{INITRAMFS}"),
        ];
        let arguments = words.split(' ').map(String::from).chain(lines).collect();
        Ok(Self {
            work,
            total_mib,
            arguments,
            log,
        })
    }

    /// A hash of all that a boot depends on. `program` is QEMU's file.
    pub fn key(&self, program: &Path) -> Result<Key, RigError> {
        let build = fs::metadata(program)
            .map(|file| (file.len(), file.modified().ok()))
            .ok();
        let key = Key::default()
            .with(self.arguments.join("\n"))
            .with(format!("{build:?}"));
        [XEN, KERNEL, INITRAMFS]
            .iter()
            .try_fold(key, |key, name| key.with_file(&self.work.path().join(name)))
    }

    /// One that `awaits_state` does nothing until its monitor has restored it.
    pub fn start(&self, seed: u64, awaits_state: bool) -> io::Result<Qemu> {
        fs::remove_file(self.work.path().join(monitor::SOCKET)).ok();
        let (link, doorbell) = HostLink::create(&self.work.path().join(LINK_FILE))?;
        let child = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", PROGRAM])
            .args(&self.arguments)
            .args(["-seed", &seed.to_string()])
            .args(["-incoming", "defer"].iter().filter(|_| awaits_state))
            .current_dir(&self.work)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(doorbell)
            .stderr(File::options().create(true).append(true).open(&self.log)?)
            .spawn()?;
        Ok(Qemu {
            link,
            monitor: None,
            child,
            log: self.log.clone(),
        })
    }
}

pub struct Qemu {
    pub link: HostLink,
    pub monitor: Option<UnixStream>,
    child: Child,
    log: PathBuf,
}

impl Qemu {
    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Xen waits a while before it reboots, and under QEMU that while is long.
    pub fn has_crashed(&self) -> bool {
        let tail = tail(&self.log);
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

    pub fn failure(&self, cause: &str) -> RunError {
        RunError::Failed(format!(
            "the rig failed: {cause}. The end of its console:\n{}",
            tail(&self.log)
        ))
    }
}

/// The last lines of a log.
pub fn tail(log: &Path) -> String {
    let read = || -> io::Result<Vec<u8>> {
        let mut file = File::open(log)?;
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

impl Drop for Qemu {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
