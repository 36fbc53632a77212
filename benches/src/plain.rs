//! The obvious way to run guests on Xen in QEMU, to measure ourselves against. It has the rig's
//! processor, Xen and kernel, each with the rig's settings, but Xen's default scheduler, `xl` and a bridge.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use vtsim_protocol::command_line;
use vtsim_results::RigKind;
use vtsim_rig::Builder;
use vtsim_runner::{BuildDisplay, DOM0_ARGUMENTS, Machine, XEN_ARGUMENTS};
use vtsim_software::{Dom0Extras, stage_dom0, stage_nodes};

use crate::run::{Lines, with_programs};

const QEMU: &str = "-nodefaults -seed 1 -rtc base=2000-01-01T00:00:00,clock=vm \
    -smp 1 -no-reboot -display none -serial stdio -kernel xen";
const MACHINE: Machine = Machine {
    kind: RigKind::Exact,
    cpus: 1,
    datapath: vtsim_protocol::daemon::Datapath::Netfilter,
};
const GUEST_MIB: u64 = 64;

/// Until every guest has said "up", or if there are `trips`, until the second has said "end".
pub fn run(guests: usize, trips: u32) -> Result<Lines> {
    let builder = Builder::new(Arc::default(), &BuildDisplay);
    let parts = builder.parts()?;
    let work = tempfile::tempdir()?;
    let path = |name| work.path().join(name);
    fs::write(path("guest"), include_str!("../plain/guest"))?;
    fs::set_permissions(path("guest"), PermissionsExt::from_mode(0o755))?;
    fs::copy(parts.modules.join("xen-netfront.ko"), path("netfront.ko"))?;
    fs::write(
        path("guest.toml"),
        with_programs(
            "[[node]]\nname = 'n'\nprograms = [PROBE]\nfiles = { '/plain' = 'guest', '/netfront.ko' = 'netfront.ko' }",
        )?,
    )?;
    let extras = Dom0Extras {
        script: Some(
            include_str!("../plain/dom0").replace("ARGUMENTS", &command_line::for_node(GUEST_MIB)),
        ),
        programs: Vec::new(),
    };
    let mut plan = vtsim_software::fit(
        vtsim_scenario::load(&path("guest.toml"))?,
        vtsim_plan::Scheduler::Nsx,
    )?;
    // Nothing here serves a block device, so the software must be in the initramfs.
    plan.guests[0].reads_on_demand = false;
    let mut files = stage_nodes(&builder, &parts, &plan, work.path())?.boot_files;
    stage_dom0(&parts, &mut files, &extras, &path("dom0.cpio"))?;
    symlink(&parts.xen, path("xen"))?;
    symlink(&parts.kernel, path("vmlinux"))?;
    let (for_qemu, for_xen) = MACHINE.arguments(guests as u64);
    let mut qemu = Command::new("timeout")
        .arg("900")
        .arg(&parts.qemu)
        .args(QEMU.split(' '))
        .args(for_qemu.split(' '))
        .args([
            "-m",
            &(704 + guests as u64 * (GUEST_MIB + 4)).to_string(),
            "-append",
        ])
        .arg(format!("{XEN_ARGUMENTS} {for_xen} dom0_mem=560M,max:560M"))
        .arg("-initrd")
        .arg(format!(
            "vmlinux {DOM0_ARGUMENTS} rdinit=/vtsim/script guests={guests} trips={trips},dom0.cpio"
        ))
        .current_dir(&work)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let (last, count) = if trips == 0 {
        ("up", guests)
    } else {
        ("end", 1)
    };
    let is_done = |lines: &Lines| lines.times_of(last).count() == count;
    let lines = Lines::read(qemu.stdout.take().context("no pipe")?, is_done);
    // `timeout` passes this one on.
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(qemu.id().try_into()?),
        nix::sys::signal::SIGTERM,
    )?;
    qemu.wait()?;
    let lines = lines?;
    ensure!(is_done(&lines), "the plain guests never said {last}");
    Ok(lines)
}
