//! Embeds the sources that the rig's parts are built from, so that vtctl needs no checkout.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

const ROOTS: [&str; 11] = [
    "Cargo.lock",
    "Cargo.toml",
    "benches",
    "busybox-patches",
    "card-driver",
    "crates",
    "nnc-daemon",
    "qemu-patches",
    "sched-nsx",
    "vtctl",
    "xen-patches",
];

fn main() -> Result<(), Box<dyn Error>> {
    let workspace = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../../..");
    let out = PathBuf::from(env::var("OUT_DIR")?);

    let header = out.join("nsx-abi.h");
    cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file(
            workspace.join("sched-nsx/cbindgen.toml"),
        )?)
        .with_src(workspace.join("crates/abi/src/lib.rs"))
        .with_src(workspace.join("sched-nsx/src/lib.rs"))
        .with_src(workspace.join("crates/xen/nic/src/lib.rs"))
        .generate()?
        .write_to_file(&header);

    let mut table = String::from("&[\n");
    let mut embed =
        |name: &Path, file: &Path| writeln!(table, "({name:?}, include_bytes!({file:?})),");
    embed(Path::new("generated/nsx-abi.h"), &header)?;
    for root in ROOTS.map(|root| workspace.join(root)) {
        let walk = walkdir::WalkDir::new(root).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|entry| entry.file_name() != "tests") {
            let entry = entry?;
            // A folder is watched whole, so watching a crate's own would take in its tests.
            if entry.file_type().is_file() || is_source_folder(entry.path()) {
                println!("cargo::rerun-if-changed={}", entry.path().display());
            }
            if entry.file_type().is_file() {
                embed(entry.path().strip_prefix(&workspace)?, entry.path())?;
            }
        }
    }
    fs::write(out.join("sources.rs"), table + "]")?;
    Ok(())
}

fn is_source_folder(path: &Path) -> bool {
    [
        "src",
        "recipes",
        "busybox-patches",
        "card-driver",
        "qemu-patches",
        "xen-patches",
    ]
    .iter()
    .any(|name| path.ends_with(name))
}
