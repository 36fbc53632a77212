//! Builds Debian's Xen source with our patches and the Rust scheduler.

mod scheduler;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cache::Cache;
use crate::debian::Apt;
use crate::error::{AtPath, BuildError};
use crate::files::write_if_changed;
use crate::key::Key;
use crate::sources;
use crate::step::{Step, make};

const SERIES: &str = include_str!("../../../../xen-patches/series");

pub fn build(cache: &Cache) -> Result<PathBuf, BuildError> {
    let scheduler = scheduler::build(cache)?;
    let scheduler = fs::read(&scheduler).at("read", &scheduler)?;
    let key = sources::key(&["xen-patches/"]).with(&scheduler);
    if let Some(part) = cache.find("xen", &key) {
        return Ok(part.join("xen"));
    }
    let pristine = fetch(cache)?;
    let part = cache.part("xen", key, "building Xen", |step, out| {
        let patched = patch(cache, step, &pristine)?;
        write_if_changed(&patched.join("xen/common/sched/nsx-core.bin"), &scheduler)?;
        let (tree, _temporary) = cache.folder_for_make("xen")?;
        copy_changed(&patched, &tree)?;
        for target in ["nsx_defconfig", "build"] {
            step.run(
                make()
                    .arg(target)
                    .args(["XEN_WHOAMI=vtsim", "XEN_DOMAIN=", "XEN_BUILD_HOST=vtsim"])
                    .args(["XEN_BUILD_DATE=2000-01-01", "XEN_BUILD_TIME=00:00:00"])
                    .arg("XEN_VENDORVERSION=-nsx")
                    .current_dir(tree.join("xen")),
            )?;
        }
        for name in ["xen", "xen-syms"] {
            let built = tree.join("xen").join(name);
            fs::copy(&built, out.join(name)).at("copy", &built)?;
        }
        Ok(())
    })?;
    Ok(part.join("xen"))
}

/// The hypervisor's part of the source package.
fn fetch(cache: &Cache) -> Result<PathBuf, BuildError> {
    let key = Key::default().with("bookworm");
    cache.part("xen-source", key, "fetching Xen's source", |step, out| {
        let download = cache.empty_work_folder("xen-patched")?;
        let tree = Apt::update(cache, step)?.source("xen", &download)?;
        for name in ["Config.mk", "config", "xen"] {
            fs::rename(tree.join(name), out.join(name)).at("move", &tree.join(name))?;
        }
        Ok(())
    })
}

fn patch(cache: &Cache, step: &Step, pristine: &Path) -> Result<PathBuf, BuildError> {
    let tree = cache.empty_work_folder("xen-patched")?;
    let patches = cache.empty_work_folder("xen-patches")?;
    copy_changed(pristine, &tree)?;
    sources::unpack("xen-patches/files/", &tree)?;
    sources::unpack("xen-patches/", &patches)?;
    for name in SERIES.lines() {
        step.run(
            Command::new("patch")
                .args(["-p1", "--batch", "--no-backup-if-mismatch", "--input"])
                .arg(patches.join(name))
                .current_dir(&tree),
        )?;
    }
    Ok(tree)
}

/// Copies only the files that differ, so that make rebuilds only what depends on them.
fn copy_changed(from: &Path, to: &Path) -> Result<(), BuildError> {
    for entry in walkdir::WalkDir::new(from).follow_links(true) {
        let entry = entry.at("list", from)?;
        if entry.file_type().is_file() {
            let source = entry.path();
            let copy = to.join(source.strip_prefix(from).expect("the walk stays inside"));
            write_if_changed(&copy, &fs::read(source).at("read", source)?)?;
            let permissions = fs::metadata(source).at("read", source)?.permissions();
            fs::set_permissions(&copy, permissions).at("write", &copy)?;
        }
    }
    Ok(())
}
