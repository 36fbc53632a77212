//! Makes images, some with skopeo's help, and looks at what is read from them.

mod formats;
mod indexes;
mod layers;
mod pulls;
mod refusals;

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use vtsim_test_images::{Compression, Format, Image, Layer, Layout, Value, json, skopeo};

use super::*;
use crate::archive::Content;

/// A path that does not exist yet, and the folder that it is in.
fn new_path() -> (PathBuf, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (folder.path().join("image"), folder)
}

#[track_caller]
fn run_in(folder: impl AsRef<Path>, script: &str) {
    let mut shell = Command::new("sh");
    let output = shell.args(["-ec", script]).current_dir(folder).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{script}: {output:?}");
}

fn read_at(path: &Path) -> Result<Container, SoftwareError> {
    read(&ContainerSource::Path(path.into()), &mut Vec::new())
}

fn read_image(image: &Image) -> Result<Container, SoftwareError> {
    let (path, _folder) = new_path();
    image.write(Format::OciFolder, &path);
    read_at(&path)
}

#[track_caller]
fn assert_refused(result: Result<Container, SoftwareError>, cause: &str) {
    match result {
        Err(SoftwareError::BadInput(text)) => {
            assert!(
                text.starts_with("the image ") && text.contains(cause),
                "{cause:?}: {text}"
            );
        }
        other => panic!("not refused with {cause:?}: {:?}", other.err()),
    }
}

/// A word for each entry: `folder/`, `link->target`, `file=content`, or `name==first name`.
fn listing(root: &Archive) -> String {
    let mut first_names = HashMap::new();
    let words = root.entries().map(|(path, entry)| {
        let name = path
            .as_os_str()
            .as_encoded_bytes()
            .escape_ascii()
            .to_string();
        match &entry.content {
            Content::Folder => format!("{name}/"),
            Content::Link(target) => format!("{name}->{}", target.display()),
            Content::Slice(slice) => {
                match first_names.entry(entry.file_id()).or_insert(name.clone()) {
                    first if *first != name => format!("{name}=={first}"),
                    _ => {
                        let mut bytes = vec![0; slice.length.try_into().unwrap()];
                        slice.file.read_exact_at(&mut bytes, slice.offset).unwrap();
                        format!("{name}={}", bytes.escape_ascii())
                    }
                }
            }
            other => panic!("{name} is {other:?}"),
        }
    });
    Vec::from_iter(words).join(" ")
}

/// What [`sample`] has.
const SAMPLE: &str = "bin/ bin/app=new etc/ etc/kept=1";

/// Its first layer comes again as its third.
fn sample() -> Image {
    let base = Layer::new()
        .file("etc/kept", "1")
        .file("etc/gone", "2")
        .file("bin/app", "old");
    let middle = Layer::new().file("etc/kept", "changed");
    let top = Layer::new().whiteout("etc/gone").file("bin/app", "new");
    Image::new([base.clone(), middle, base, top]).config(json!({
        "Entrypoint": ["/bin/app", "-v"],
        "Cmd": ["serve"],
        "Env": ["A=0", "PATH=/bin", "A=1=2", "EMPTY=", "BARE"],
        "User": "app:staff",
        "WorkingDir": "/srv",
        "Healthcheck": {"Test": ["CMD-SHELL", "app check || exit 1"], "Interval": 5},
    }))
}

fn sample_config() -> Config {
    let env = [("PATH", "/bin"), ("A", "1=2"), ("EMPTY", "")];
    Config {
        entrypoint: vec!["/bin/app".into(), "-v".into()],
        command: vec!["serve".into()],
        env: env.map(|(name, value)| (name.into(), value.into())).into(),
        user: Some("app:staff".into()),
        workdir: Some("/srv".into()),
        healthcheck: ["/bin/sh", "-c", "app check || exit 1"]
            .map(String::from)
            .into(),
        stop_signal: None,
    }
}

/// Its one file says what it is for.
fn image_for(platform: &str) -> Image {
    Image::new([Layer::new().file("for", platform)]).platform(platform)
}
