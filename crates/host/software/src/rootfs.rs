//! Reads a user's root file system, and refuses what is plainly something else.
//!
//! A root needs no particular file: one static program will do. So only what has the marks of
//! another thing is refused.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use vtsim_formats::{ACCEPTED_COMPRESSIONS, decompress};

use crate::archive::Archive;
use crate::error::SoftwareError;
use crate::failure::Failure;
use crate::limits::Room;
use crate::store::{DataFile, Store, Unpacked};
use crate::{tarball, trees};

/// A folder, or a tar that may be compressed. What can run but may be a mistake goes into `notes`.
pub fn read(source: &Path, notes: &mut Vec<String>) -> Result<Archive, SoftwareError> {
    let refuse = |cause: String| SoftwareError::BadInput(format!("{} {cause}", source.display()));
    let mut note = |text: &str| notes.push(format!("{} {text}", source.display()));
    let archive = if source.is_dir() {
        let archive = trees::read_root(source)?;
        check_layout(&archive).map_err(refuse)?;
        archive
    } else {
        let tar = Store::of_user()?.find_or_unpack("rootfs", source, |data| {
            unpack(source, data).map_err(|failure| failure.of(source.display()))
        })?;
        let has_end_block = tar.details;
        if !has_end_block && !tar.archive.is_empty() {
            note("lacks the zeros that end a tar, so it may be cut off; pack it again to be sure");
        }
        tar.archive
    };
    if archive.is_empty() {
        note("is empty; for a node with only BusyBox, leave `rootfs` out");
    }
    Ok(archive)
}

/// The detail is whether the tar has its closing block of zeros.
fn unpack(source: &Path, data: &mut DataFile) -> Result<Unpacked<bool>, Failure> {
    let tar = File::open(source)
        .and_then(|file| decompress(BufReader::new(file)))
        .map_err(Failure::from)
        .and_then(|content| tarball::read(content, data, &mut Room::default()))
        .map_err(|failure| {
            failure.after(format!(
                "is neither a folder nor a readable tar, {ACCEPTED_COMPRESSIONS}"
            ))
        })?;
    check_layout(&tar.archive).map_err(Failure::Refused)?;
    Ok(Unpacked {
        archive: tar.archive,
        details: tar.has_end_block,
    })
}

fn check_layout(archive: &Archive) -> Result<(), String> {
    if archive.has("/etc") {
        return Ok(());
    }
    let mut folder = Path::new("");
    loop {
        if let Some(kind) = layered_image(archive, folder) {
            return Err(format!("is {kind}; give it as `image`, not as `rootfs`"));
        }
        // LXD's images and OCI's runtime bundles have a description beside their root.
        let is_bundle = has_any(archive, folder, &["metadata.yaml", "config.json"]);
        let bundled = folder.join("rootfs");
        if is_bundle && is_misplaced_root(archive, &bundled) {
            return Err(misplaced(&bundled));
        }
        let children: Vec<&Path> = archive.children(folder).collect();
        match children[..] {
            [only] if is_misplaced_root(archive, only) => return Err(misplaced(only)),
            [only] => folder = only,
            _ => return Ok(()),
        }
    }
}

fn has_any(archive: &Archive, folder: &Path, names: &[&str]) -> bool {
    names.iter().any(|name| archive.has(folder.join(name)))
}

fn layered_image(archive: &Archive, folder: &Path) -> Option<&'static str> {
    let has = |name: &str| archive.has(folder.join(name));
    let is_top = folder.as_os_str().is_empty();
    let is_oci = has("oci-layout") && has("index.json");
    let has_layers = || {
        let mut children = archive.children(folder);
        children.any(|child| archive.has(child.join("layer.tar")))
    };
    // Further down, a manifest alone may well be a program's own.
    let is_docker = has("manifest.json") && (is_top || is_oci)
        || (has("manifest.json") || has("repositories")) && has_layers();
    if is_docker {
        Some("an image in layers, as `docker save` writes")
    } else {
        is_oci.then_some("an OCI image, in layers")
    }
}

/// A program's own folder may have `bin` and `etc` too, so those alone prove nothing.
fn is_misplaced_root(archive: &Archive, folder: &Path) -> bool {
    let name = folder.file_name().unwrap_or_default().to_string_lossy();
    let usual = ["bin", "etc", "lib", "sbin", "usr"].into_iter();
    let is_laid_out = usual.filter(|name| archive.has(folder.join(name))).count() >= 2;
    let is_named_so = name != "root" && (name.contains("rootfs") || name.ends_with("root"));
    let system = ["bin/sh", "etc/os-release", "etc/passwd", "proc", "usr/bin"];
    name != "usr" && is_laid_out && (is_named_so || has_any(archive, folder, &system))
}

fn misplaced(root: &Path) -> String {
    format!(
        "has its root file system inside {root:?}; give that folder, or a tar made with `tar -C FOLDER -c .`"
    )
}
