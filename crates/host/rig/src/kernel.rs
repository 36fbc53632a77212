//! Builds Debian's Linux source, unpatched, with a small configuration.

use std::path::PathBuf;
use std::process::Command;

use crate::cache::Cache;
use crate::debian::Apt;
use crate::error::BuildError;
use crate::files::{remove_tree, write_if_changed};
use crate::key::Key;
use crate::step::{Step, make};

const PACKAGE: &str = "linux-source-6.1";
const OPTIONS: &str = include_str!("../kernel.config");

pub fn build(cache: &Cache) -> Result<PathBuf, BuildError> {
    let key = Key::default().with(PACKAGE).with(OPTIONS);
    let task = "building Linux (about 10 minutes on two cores, once)";
    let part = cache.part("kernel", key, task, |step, out| {
        cache.empty_work_folder("kernel")?;
        let (work, _temporary) = cache.folder_for_make("kernel")?;
        Apt::update(cache, step)?.unpack(PACKAGE, &work)?;
        let tarball = format!("usr/src/{PACKAGE}.tar.xz");
        step.run(
            Command::new("tar")
                .args(["-xf", &tarball])
                .current_dir(&work),
        )?;
        let vmlinux = compile(step, work.join(PACKAGE))?;
        step.run(
            Command::new("objcopy")
                .arg("--strip-all")
                .arg(vmlinux)
                .arg(out.join("vmlinux")),
        )?;
        remove_tree(&work)
    })?;
    Ok(part.join("vmlinux"))
}

fn compile(step: &Step, tree: PathBuf) -> Result<PathBuf, BuildError> {
    let make_target = |target: &str| {
        step.run(
            make()
                .arg(target)
                .current_dir(&tree)
                .env("KBUILD_BUILD_TIMESTAMP", "Sat Jan  1 00:00:00 UTC 2000")
                .env("KBUILD_BUILD_USER", "vtsim")
                .env("KBUILD_BUILD_HOST", "vtsim"),
        )
    };
    write_if_changed(&tree.join("vtsim.config"), OPTIONS.as_bytes())?;
    make_target("tinyconfig")?;
    step.run(
        Command::new("sh")
            .args([
                "scripts/kconfig/merge_config.sh",
                "-m",
                ".config",
                "vtsim.config",
            ])
            .current_dir(&tree),
    )?;
    make_target("olddefconfig")?;
    make_target("vmlinux")?;
    Ok(tree.join("vmlinux"))
}
