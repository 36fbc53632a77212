//! Bind mounts become `files`, and volumes become `disks`.

use std::path::{Path, PathBuf};

use crate::draft::Node;
use crate::place::Place;
use crate::variables::Scope;

const MAX_DISKS: usize = 8;
/// A copy of these would be of no use, or of any size.
const HOST_FOLDERS: [&str; 10] = [
    "/dev",
    "/proc",
    "/sys",
    "/run",
    "/var/run",
    "/var/lib/docker",
    "/lib/modules",
    "/usr/lib/modules",
    "/tmp/.X11-unix",
    "/boot",
];
/// These are read, or only matter to the host: for SELinux, and for Docker's file sharing on a Mac.
const HARMLESS_OPTIONS: [&str; 8] = [
    "",
    "ro",
    "rw",
    "z",
    "Z",
    "cached",
    "delegated",
    "consistent",
];
const NODE_FOLDERS: [&str; 5] = ["/dev", "/init", "/proc", "/sys", "/.vtsim"];

pub struct Mount<'a> {
    pub source: Option<&'a str>,
    pub target: &'a str,
    pub is_read_only: bool,
    /// As the short form writes them.
    pub options: &'a str,
}

impl<'a> Mount<'a> {
    /// The short form: `SOURCE:TARGET:OPTIONS`, or only a target.
    pub fn parse(text: &'a str) -> Self {
        // The colon of a Windows drive, as in `C:\data:/data`, separates nothing.
        let has_drive =
            matches!(text.as_bytes(), [_, b':', b'\\' | b'/', ..]) && text[2..].contains(":/");
        let skipped = if has_drive { 2 } else { 0 };
        let Some(colon) = text[skipped..].find(':').map(|index| index + skipped) else {
            return Self {
                source: None,
                target: text,
                is_read_only: false,
                options: "",
            };
        };
        let rest = &text[colon + 1..];
        let (target, options) = rest.split_once(':').unwrap_or((rest, ""));
        Self {
            source: Some(&text[..colon]),
            target,
            is_read_only: options.split(',').any(|option| option == "ro"),
            options,
        }
    }
}

/// `target` in its plain form, or None with a note if a node cannot have it.
pub fn checked_target(node: &mut Node, target: &str, place: &Place) -> Option<String> {
    let path: PathBuf = Path::new(target.trim()).components().collect();
    let cause =
        if !path.is_absolute() || path.parent().is_none() || path.iter().any(|part| part == "..") {
            "it is not a plain path below /"
        } else if NODE_FOLDERS.iter().any(|own| path.starts_with(own)) {
            "that is the node's own"
        } else {
            return Some(path.display().to_string());
        };
    node.notes
        .push(place.note(format!("the mount at {target} is left out: {cause}")));
    None
}

/// `environment` gives the meaning of `~`.
pub fn locate(source: &str, place: &Place, environment: &Scope) -> PathBuf {
    match (source.strip_prefix('~'), environment.get("HOME")) {
        (Some(rest), Some(home)) => PathBuf::from(format!("{}{rest}", home.as_str())),
        _ => place.resolve(source),
    }
}

pub fn is_the_hosts(file: &Path) -> bool {
    HOST_FOLDERS.iter().any(|folder| file.starts_with(folder)) && !file.starts_with("/dev/shm")
}

/// Docker makes a folder of any source that is missing, but one such as `app.conf` is a mistake.
fn is_named_as_a_file(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    let is_of_a_kind = |ending: &str| ending != "d" && ending.contains(char::is_alphabetic);
    Path::new(name)
        .extension()
        .is_some_and(|it| is_of_a_kind(&it.to_string_lossy()))
}

/// Whether a bind mount is only a place to keep data: a folder that is empty, or that Docker would make.
pub fn is_for_data(mount: &Mount, place: &Place, environment: &Scope) -> bool {
    let source = mount.source.unwrap_or_default();
    let folder = locate(source, place, environment);
    let is_new = match folder.read_dir() {
        Ok(mut entries) => entries.next().is_none(),
        Err(_) => !folder.exists() && (source.ends_with('/') || !is_named_as_a_file(mount.target)),
    };
    let is_plain = !source.is_empty() && !source.contains('\\') && !is_the_hosts(&folder);
    is_new && is_plain && !mount.is_read_only
}

pub fn add_bind(node: &mut Node, mount: &Mount, place: &Place, environment: &Scope) {
    let source = mount.source.unwrap_or_default();
    let file = locate(source, place, environment);
    let cause = if source.is_empty() {
        "it has no source"
    } else if source.ends_with("docker.sock") {
        "no Docker runs in a scenario"
    } else if is_the_hosts(&file) || file == Path::new("/") {
        "it is part of the host's own system"
    } else if !file.exists() {
        "it does not exist"
    } else if !file.is_file() && !file.is_dir() {
        "it is neither a file nor a folder"
    } else {
        let Some(target) = checked_target(node, mount.target, place) else {
            return;
        };
        if file.is_dir() && !mount.is_read_only {
            node.notes.push(place.note(format!("{target} is a copy of {source}, owned by root; what the node writes there does not come back")));
        }
        note_options(node, mount, place);
        node.files.insert(target, file);
        return;
    };
    node.notes.push(place.note(format!(
        "the mount of {source} at {} is left out: {cause}",
        mount.target
    )));
}

fn note_options(node: &mut Node, mount: &Mount, place: &Place) {
    if !mount
        .options
        .split(',')
        .all(|option| HARMLESS_OPTIONS.contains(&option))
    {
        node.notes.push(place.note(format!(
            "the options {} of the mount at {} are left out",
            mount.options, mount.target
        )));
    }
}

pub fn add_disk(node: &mut Node, mount: &Mount, place: &Place) {
    let Some(target) = checked_target(node, mount.target, place) else {
        return;
    };
    note_options(node, mount, place);
    if mount.is_read_only {
        node.notes
            .push(place.note(format!("the disk at {target} is not read-only")));
    }
    if node.disks.len() < MAX_DISKS {
        node.disks.insert(target);
    } else {
        node.notes.push(place.note(format!(
            "the volume at {target} is left out: a node has at most {MAX_DISKS} disks"
        )));
    }
}
