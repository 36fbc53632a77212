//! Makes input with the tools that people use, and looks at the initramfs that comes of it.

mod attributes;
mod kernels;
mod links;
mod modules;
mod programs;
mod roots;
mod store;
mod tars;

use std::process::Command;

use tempfile::TempDir;
use vtsim_plan::Image;

use crate::software::Software;

/// A new folder, in which `script` has run.
#[track_caller]
fn made_by(script: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut shell = Command::new("sh");
    let output = shell.args(["-ec", script]).current_dir(&folder).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
    folder
}

/// The file or folder `root` in `folder`.
fn with_root(folder: &TempDir) -> Image {
    Image {
        rootfs: Some(folder.path().join("root")),
        ..Image::default()
    }
}

#[track_caller]
fn assert_refused(image: &Image, cause: &str) {
    let Err(error) = Software::read(image) else {
        panic!("taken, not refused with {cause:?}");
    };
    assert!(error.to_string().contains(cause), "{cause:?}: {error}");
}
