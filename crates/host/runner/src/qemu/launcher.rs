//! The command lines of QEMU, Xen and Dom0 for one rig. It has no network and no disk.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};

use tempfile::TempDir;
use vtsim_plan::{NodeId, Plan, Scheduler};
use vtsim_protocol::hostlink::{DOORBELL_PORT, MEMORY_BYTES};
use vtsim_results::RunError;
use vtsim_rig::{BuildError, Key, Parts};

use super::hostlink::HostLink;
use super::process::Qemu;
use crate::child;
use crate::machine::Machine;
use crate::memory::QemuMemory;

pub const INITRAMFS: &str = "initramfs";
const XEN: &str = "xen";
const KERNEL: &str = "vmlinux";
const LOG_FILE: &str = "log";
const LINK_FILE: &str = "link";

/// `eager-fpu` must stay: lazy FPU switching corrupts Dom0's SSE registers under QEMU.
pub const XEN_ARGUMENTS: &str = "console=com1 com1=115200 dom0_max_vcpus=1 \
    bootscrub=0 spec-ctrl=no,eager-fpu xpti=no pv-l1tf=no smap=no";

/// Netback's time-outs run on Dom0's clock, which must not matter to a node.
pub const DOM0_ARGUMENTS: &str = "console=hvc0 quiet panic=-1 random.trust_cpu=on \
    noreplace-smp rodata=off nofsgsbase \
    swiotlb=1 xen_timer_slop=1000 xen_netback.max_queues=1 xen_netback.rx_drain_timeout_msecs=2000000000 \
    xen_netback.rx_stall_timeout_msecs=2000000000";

/// Xen's own schedulers have no tick, so the plan's sets Credit's time slice or Credit2's rate
/// limit, within the range that Xen accepts.
fn scheduler_arguments(plan: &Plan) -> String {
    let micros = plan
        .scenario
        .tick
        .map(|tick| tick.as_nanos().div_ceil(1000));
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

/// Starts QEMU for one rig, as often as needed.
///
/// QEMU runs in `work`, where each file has a fixed name. Xen sees those names, so a path that
/// differed between runs would keep them from repeating.
pub struct Launcher {
    work: TempDir,
    qemu: PathBuf,
    arguments: Vec<String>,
    /// Further ones, for a QEMU that loads no saved state.
    to_boot: [String; 6],
    log: PathBuf,
}

impl Launcher {
    /// `work` must have Dom0's initramfs, named [`INITRAMFS`].
    pub fn new(
        (machine, frames_mib): (Machine, u64),
        plan: &Plan,
        present: &[NodeId],
        parts: &Parts,
        work: TempDir,
        log: &Path,
    ) -> io::Result<Self> {
        let (for_qemu, for_xen) = machine.arguments(present.len() as u64);
        let log = path::absolute(log)?;
        for (name, file) in [(XEN, &parts.xen), (KERNEL, &parts.kernel), (LOG_FILE, &log)] {
            symlink(file, work.path().join(name))?;
        }
        let files_mib = fs::metadata(work.path().join(INITRAMFS))?
            .len()
            .div_ceil(1 << 20);
        let QemuMemory {
            dom0_mib,
            total_mib,
        } = QemuMemory::new(plan, present, files_mib, (machine.datapath, frames_mib));

        let words = format!(
            "-nodefaults -no-user-config -display none -no-reboot {for_qemu} -smp {} -m {total_mib} \
             -rtc base=2000-01-01T00:00:00,clock=vm \
             -chardev file,id=console,path={LOG_FILE},append=on -serial chardev:console \
             -object memory-backend-ram,id=ram,size={total_mib}M,reserve=off -machine memory-backend=ram \
             -global apic-common.vapic=off -device rig-link,port={DOORBELL_PORT} \
             -object memory-backend-file,id=link,mem-path={LINK_FILE},size={MEMORY_BYTES},share=on \
             -device ivshmem-plain,memdev=link,master=on",
            machine.cpus
        );
        let to_boot = [
            "-kernel".into(),
            XEN.into(),
            "-append".into(),
            format!(
                "{} {XEN_ARGUMENTS} {for_xen} dom0_mem={dom0_mib}M,max:{dom0_mib}M",
                scheduler_arguments(plan)
            ),
            "-initrd".into(),
            format!("{KERNEL} {DOM0_ARGUMENTS},{INITRAMFS}"),
        ];
        Ok(Self {
            work,
            qemu: parts.qemu.clone(),
            arguments: words.split(' ').map(String::from).collect(),
            to_boot,
            log,
        })
    }

    /// A hash of all that a boot of this rig depends on.
    pub fn key(&self, rig_id: &str) -> Result<Key, BuildError> {
        let key = Key::default().with(rig_id).with(self.arguments.join("\n"));
        let key = key.with(self.to_boot.join("\n"));
        key.with_file(&self.work.path().join(INITRAMFS))
    }

    /// Only the fast rig draws from `seed`.
    pub fn start(&self, seed: u64) -> Result<Qemu, RunError> {
        self.spawn(&[&self.to_boot[..], &["-seed".into(), seed.to_string()]].concat())
    }

    /// For a QEMU that will load a saved state.
    pub fn start_for_restore(&self) -> Result<Qemu, RunError> {
        self.spawn(&[])
    }

    fn spawn(&self, extra_arguments: &[String]) -> Result<Qemu, RunError> {
        let spawn = || {
            let (link, input, output) = HostLink::create(&self.work.path().join(LINK_FILE))?;
            let child = child::command(&self.qemu)
                .args(&self.arguments)
                .args(extra_arguments)
                .current_dir(&self.work)
                .process_group(0)
                .stdin(input)
                .stdout(output)
                .stderr(File::options().create(true).append(true).open(&self.log)?)
                .spawn()?;
            io::Result::Ok((child, link))
        };
        let (child, link) = spawn().map_err(RunError::io("start QEMU"))?;
        Qemu::new(child, link, self.work.path().into(), self.log.clone())
    }
}
