//! Compiles sched-nsx into one object file that Xen can link.
//!
//! rustup's toolchain may have no bare-metal target, so this uses Debian's compiler, which comes
//! with the source of `core`.
//!
//! The object has none of `core`'s panic functions. If Xen's link misses `core::panicking::…`, the
//! scheduler has gained a way to panic, such as an index that the compiler cannot prove in range.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::cache::Cache;
use crate::error::{AtPath, BuildError};
use crate::files::write_if_changed;
use crate::key::Key;
use crate::sources;

const RUSTC: &str = "/usr/bin/rustc";
const LIBRARY_SOURCE: &str = "/usr/lib/rustlib/src/rust/library";

/// Position-independent with no GOT and no indirect jumps, as Xen's own code is.
const FLAGS: [&str; 7] = [
    "--edition=2024",
    "--target=x86_64-unknown-none",
    "-O",
    "-Ccode-model=small",
    "-Crelocation-model=pic",
    "-Zplt=yes",
    "-Cjump-tables=no",
];

/// Xen has its own `memcpy` and the like, so the crate that would bring them stays empty.
const EMPTY_BUILTINS: &str = "#![feature(compiler_builtins)] #![compiler_builtins] #![no_std]";

fn rustc(sysroot: &Path, name: &str, kind: &str, source: &Path, out: &Path) -> Command {
    let mut rustc = Command::new(RUSTC);
    rustc.env("RUSTC_BOOTSTRAP", "1").args(FLAGS);
    rustc.args([
        "--cap-lints=allow",
        "--crate-name",
        name,
        "--crate-type",
        kind,
    ]);
    rustc.arg("--sysroot").arg(sysroot);
    rustc.arg("--out-dir").arg(out).arg(source);
    rustc
}

fn sysroot(cache: &Cache) -> Result<PathBuf, BuildError> {
    let compiler = fs::read(RUSTC)
        .map_err(|error| BuildError::Machine(format!("cannot read {RUSTC}: {error}")))?;
    let key = Key::default().with(compiler).with(FLAGS.join(" "));
    let task = "building Rust's core library for Xen";
    cache.part("sysroot", key, task, |step, out| {
        let lib = out.join("lib/rustlib/x86_64-unknown-none/lib");
        let core = Path::new(LIBRARY_SOURCE).join("core/src/lib.rs");
        let builtins = out.join("builtins.rs");
        fs::create_dir_all(&lib).at("create", &lib)?;
        write_if_changed(&builtins, EMPTY_BUILTINS.as_bytes())?;
        step.run(&mut rustc(out, "core", "rlib", &core, &lib))?;
        step.run(&mut rustc(
            out,
            "compiler_builtins",
            "rlib",
            &builtins,
            &lib,
        ))
    })
}

pub fn build(cache: &Cache) -> Result<PathBuf, BuildError> {
    let sysroot = sysroot(cache)?;
    let key = sources::key(&["crates/abi/src/", "sched-nsx/src/"])
        .with(sysroot.file_name().unwrap_or_default().as_encoded_bytes());
    let part = cache.part("sched-nsx", key, "building the scheduler", |step, out| {
        let work = cache.empty_work_folder("sched-nsx")?;
        sources::unpack("crates/abi/src/", &work.join("abi"))?;
        sources::unpack("sched-nsx/src/", &work.join("nsx"))?;
        let compile = |name: &str, kind: &str, source: &str| {
            let mut command = rustc(&sysroot, name, kind, Path::new(source), Path::new("."));
            command.current_dir(&work);
            command
        };
        step.run(&mut compile("nsx_abi", "rlib", "abi/lib.rs"))?;
        step.run(
            compile("sched_nsx", "staticlib", "nsx/lib.rs")
                .args([
                    "--cfg",
                    "feature=\"xen\"",
                    "--extern",
                    "nsx_abi=libnsx_abi.rlib",
                ])
                .args(["-Clto", "-Ccodegen-units=1", "--emit=obj=whole.o"]),
        )?;
        step.run(
            Command::new("objcopy")
                .args(["-R", ".llvmbc", "-R", ".llvmcmd", "-R", ".comment", "-x"])
                .arg(work.join("whole.o"))
                .arg(out.join("nsx-core.o")),
        )
    })?;
    Ok(part.join("nsx-core.o"))
}
