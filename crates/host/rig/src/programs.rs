//! Builds nnc-daemon and the node agent with the user's cargo.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::sources;

const TARGET: &str = "x86_64-unknown-linux-gnu";
const SHARED_INPUTS: [&str; 6] = [
    "Cargo.",
    "crates/abi/",
    "crates/common/channel/",
    "crates/common/netlink/",
    "crates/model/plan/",
    "crates/common/protocol/",
];

pub fn daemon(cache: &Cache) -> Result<PathBuf, BuildError> {
    let inputs = [
        "nnc-daemon/",
        "crates/dom0/libxc/",
        "crates/model/netmodel/",
        "crates/model/scenario/",
        "crates/model/formats/",
    ];
    build(cache, "nnc-daemon", &inputs, &[])
}

/// Static, so that it starts in any root file system.
pub fn agent(cache: &Cache) -> Result<PathBuf, BuildError> {
    let flags = ["-Ctarget-feature=+crt-static"];
    build(cache, "vtsim-agent", &["crates/guest/agent/"], &flags)
}

pub fn relay(cache: &Cache) -> Result<PathBuf, BuildError> {
    build(cache, "vtsim-relay", &["crates/host/relay/"], &[])
}

fn build(
    cache: &Cache,
    package: &str,
    inputs: &[&str],
    flags: &[&str],
) -> Result<PathBuf, BuildError> {
    let key = sources::key(&[&SHARED_INPUTS, inputs].concat()).with(flags.join(" "));
    let part = cache.part(package, key, &format!("building {package}"), |step, out| {
        let workspace = cache.work_folder("source")?;
        let target_dir = cache.work_folder("target")?;
        sources::mirror(&workspace)?;
        step.run(
            Command::new("cargo")
                .args(["rustc", "--release", "--locked", "--target", TARGET])
                .args(["--package", package, "--bin", package, "--target-dir"])
                .arg(&target_dir)
                .arg("--")
                .args(flags)
                .env_remove("RUSTFLAGS")
                .current_dir(&workspace),
        )?;
        let built = target_dir.join(TARGET).join("release").join(package);
        fs::copy(&built, out.join(package)).at("copy", &built)?;
        Ok(())
    })?;
    Ok(part.join(package))
}
