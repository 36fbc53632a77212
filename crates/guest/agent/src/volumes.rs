//! Mounts the node's software as its root, and its disks.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::chroot;
use std::path::Path;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use vtsim_plan::{Disk, Node};
use vtsim_protocol::agent::OWN_DIR;
use vtsim_protocol::storage::Volume;

use crate::{accounts, copying};

/// Linux would let files fill half of the memory, and allow one for each two pages.
pub const TMPFS_LIMITS: &str = "size=90%,nr_inodes=2m";

/// With these, hard links stay one file when written to, a folder can be renamed, and a change of
/// owner or mode copies no data.
const OVERLAY: &str = "lowerdir=/lower,upperdir=/writable/upper,workdir=/writable/work,\
    index=on,redirect_dir=on,metacopy=on,xino=auto";
/// Or else ext4 would read ahead in a thread of its own. Kernels before 5.13 lack the option.
const NO_BACKGROUND_READS: &str = "no_prefetch_block_bitmaps";
const NONE: Option<&str> = None;

fn mount_new(source: &str, path: &str, kind: &str, flags: MsFlags, options: &str) -> Result<()> {
    fs::create_dir_all(path)?;
    mount(Some(source), path, Some(kind), flags, Some(options))
        .with_context(|| format!("cannot mount {kind}"))
}

/// The software goes under an overlay, which keeps what is written in memory. The kernel's threads
/// share process 1's root, so they get the new one too.
pub fn switch_root() -> Result<()> {
    let software = Volume::Software.device();
    mount_new(&software, "/lower", "erofs", MsFlags::MS_RDONLY, "")?;
    mount_new(
        "tmpfs",
        "/writable",
        "tmpfs",
        MsFlags::empty(),
        TMPFS_LIMITS,
    )?;
    fs::create_dir("/writable/upper")?;
    fs::create_dir("/writable/work")?;
    mount_new("overlay", "/new", "overlay", MsFlags::empty(), OVERLAY)?;
    for (path, flags) in [
        (OWN_DIR, MsFlags::MS_BIND),
        ("/dev", MsFlags::MS_MOVE),
        ("/proc", MsFlags::MS_MOVE),
        ("/sys", MsFlags::MS_MOVE),
    ] {
        mount(Some(path), &*format!("/new{path}"), NONE, flags, NONE).context(path)?;
    }
    std::env::set_current_dir("/new")?;
    mount(Some("."), "/", NONE, MsFlags::MS_MOVE, NONE)?;
    Ok(chroot(".")?)
}

pub fn mount_disks(node: &Node, are_new: bool) -> Result<()> {
    for (index, disk) in (0..).zip(&node.disks) {
        mount_disk(&Volume::Disk(index).device(), disk, node, are_new)
            .with_context(|| format!("cannot mount the disk at {}", disk.path))?;
    }
    Ok(())
}

/// Like a container's volume, a new disk starts with what was at its path. If nothing was, it
/// belongs to the node's user.
fn mount_disk(device: &str, disk: &Disk, node: &Node, is_new: bool) -> Result<()> {
    let staging = format!("{OWN_DIR}/disk");
    let mount_with = |options| mount_new(device, &staging, "ext4", MsFlags::empty(), options);
    mount_with(NO_BACKGROUND_READS).or_else(|_| mount_with(""))?;
    if is_new {
        // Databases refuse a folder that is not empty.
        fs::remove_dir(format!("{staging}/lost+found"))?;
        accounts::claim_folder(Path::new(&disk.path), node)?;
        copying::copy_tree(Path::new(&disk.path), Path::new(&staging))?;
        nix::unistd::syncfs(fs::File::open(&staging)?)?;
    }
    fs::create_dir_all(&disk.path)?;
    mount(Some(&*staging), &*disk.path, NONE, MsFlags::MS_MOVE, NONE)?;
    Ok(fs::remove_dir(staging)?)
}

/// Whether a disk's path is a file or its files do not fit, which the scenario is to blame for.
pub fn is_scenarios_mistake(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<std::io::Error>().map(|it| it.kind());
    matches!(
        kind,
        Some(ErrorKind::StorageFull | ErrorKind::AlreadyExists | ErrorKind::NotADirectory)
    ) || error.downcast_ref() == Some(&Errno::ENOSPC)
}

/// Writes each out and marks it clean. One that is failing, or that the node has unmounted, stays as it is.
pub fn shut_down<'a>(disks: impl Iterator<Item = &'a Disk>) {
    for disk in disks {
        nix::unistd::sync();
        let flags = MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY;
        mount(NONE, &*disk.path, NONE, flags, NONE).ok();
    }
}
