//! The obvious way to run guests on Xen in QEMU, to measure ourselves against. It has the rig's
//! Xen and kernel, but Xen's default scheduler, `xl` and a bridge.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result};
use vtsim_rig::{Dom0Extras, Rig};

use crate::run::{Lines, with_programs};

const QEMU: &str = "900 qemu-system-x86_64 -accel tcg,thread=single -icount shift=0,sleep=off -seed 1 \
    -rtc base=2000-01-01T00:00:00,clock=vm -smp 1 -m 3072 -nic none -no-reboot -display none -monitor none -serial stdio -kernel xen";
const XEN: &str =
    "console=com1 com1=115200 dom0_mem=512M,max:512M spec-ctrl=no,eager-fpu xpti=no smap=no";
const DOM0: &str =
    "vmlinux console=hvc0 quiet mitigations=off random.trust_cpu=on rdinit=/vtsim/script";

/// Until every guest has said "up", or if there are `trips`, until the second has said "end".
pub fn run(cpu: &str, guests: usize, trips: u32) -> Result<Lines> {
    let (rig, work) = (Rig::build(&Arc::default())?, tempfile::tempdir()?);
    let path = |name| work.path().join(name);
    fs::write(path("guest"), include_str!("../plain/guest"))?;
    fs::set_permissions(path("guest"), PermissionsExt::from_mode(0o755))?;
    fs::write(
        path("guest.toml"),
        with_programs("[[node]]\nname = 'n'\nprograms = [PROBE]\nfiles = { '/plain' = 'guest' }")?,
    )?;
    let extras = Dom0Extras {
        script: Some(include_str!("../plain/dom0").into()),
        programs: vec![rig.debian_root.join("usr/lib/xen-4.17/bin/xenconsoled")],
    };
    let mut files = rig.stage_nodes(&vtsim_scenario::load(&path("guest.toml"))?, work.path())?;
    rig.stage_dom0(&mut files, &extras, &path("dom0.cpio"))?;
    symlink(&rig.xen, path("xen"))?;
    symlink(&rig.kernel, path("vmlinux"))?;
    let mut qemu = Command::new("timeout")
        .args(QEMU.split(' '))
        .args(["-cpu", cpu, "-append", XEN, "-initrd"])
        .arg(format!("{DOM0} guests={guests} trips={trips},dom0.cpio"))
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
    let lines = Lines::read(qemu.stdout.take().context("no pipe")?, |lines| {
        lines.times_of(last).count() == count
    });
    // `timeout` passes this one on.
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(qemu.id().try_into()?),
        nix::sys::signal::SIGTERM,
    )?;
    qemu.wait()?;
    lines
}
