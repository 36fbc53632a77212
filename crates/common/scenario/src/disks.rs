//! A node's `disks`, and the events that make them fail.

use std::num::NonZero;
use std::ops::RangeInclusive;

use vtsim_plan::{BitRate, Disk, MAX_DISKS, Node, NodeAction, OnCrash, Span, suggestion};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::units::{parse_memory, parse_rate};

/// ext4 needs the least for its journal.
const SIZES_MIB: RangeInclusive<u64> = 8..=1 << 20;
/// These two are about those of a solid-state disk.
const DEFAULT_LATENCY: Span = Span::from_micros(100);
const DEFAULT_BITS_PER_SECOND: u64 = 500_000_000 * 8;
/// It becomes the name of a file.
const MAX_PATH_BYTES: usize = 240;
const SYSTEM_FOLDERS: [&str; 5] = [".vtsim", "dev", "init", "proc", "sys"];
const ON_CRASH: [(&str, OnCrash); 3] = [
    ("lose", OnCrash::Lose),
    ("tear", OnCrash::Tear),
    ("keep", OnCrash::Keep),
];

pub fn read(value: Value) -> Result<Vec<Disk>, Mistake> {
    let mut disks: Vec<Disk> = Vec::new();
    for entry in value.table()?.values() {
        let refuse = |cause: &str| entry.mistake(format!("the disk at {:?} {cause}", entry.key));
        let disk = read_disk(entry, mount_point(entry.key).map_err(refuse)?)?;
        if disks.len() == MAX_DISKS {
            return Err(value.wrong(format!("has over {MAX_DISKS} disks")));
        } else if disks.iter().any(|other| other.path == disk.path) {
            return Err(refuse("is given twice"));
        }
        let is_clash =
            |other: &&Disk| other.save && disk.save && other.file_name() == disk.file_name();
        if let Some(other) = disks.iter().find(is_clash) {
            return Err(refuse(&format!(
                "would be saved over that at {:?}",
                other.path
            )));
        }
        disks.push(disk);
    }
    disks.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(disks)
}

/// With no slash to spare.
fn mount_point(path: &str) -> Result<String, &'static str> {
    let parts = path.split('/').filter(|part| !["", "."].contains(part));
    match parts.collect::<Vec<_>>() {
        _ if !path.starts_with('/') => Err("needs a path in the node, which starts with /"),
        _ if path.len() > MAX_PATH_BYTES => Err("has too long a path"),
        _ if path.contains(char::is_control) => Err("has a control character in its path"),
        parts if parts.is_empty() => Err("cannot be the root; name a folder such as /data"),
        parts if parts.contains(&"..") => Err("has .. in its path"),
        parts if SYSTEM_FOLDERS.contains(&parts[0]) => Err("is in a folder of the system's"),
        parts => Ok(format!("/{}", parts.join("/"))),
    }
}

fn read_disk(entry: Value, path: String) -> Result<Disk, Mistake> {
    let plain = |size_mib| Disk {
        path,
        size_mib,
        latency: DEFAULT_LATENCY,
        bandwidth: NonZero::new(DEFAULT_BITS_PER_SECOND).map(BitRate),
        on_crash: OnCrash::Lose,
        save: false,
    };
    let Ok(table) = entry.table() else {
        return size(entry).map(plain);
    };
    let table = table.called("disk");
    table.allow(&["size", "latency", "bandwidth", "on_crash", "save"])?;
    let plain = plain(size(table.require("size")?)?);
    Ok(Disk {
        latency: table
            .read("latency", Value::duration)?
            .unwrap_or(plain.latency),
        bandwidth: table
            .read("bandwidth", bandwidth)?
            .unwrap_or(plain.bandwidth),
        on_crash: table
            .read("on_crash", |value| value.one_of(&ON_CRASH))?
            .unwrap_or(plain.on_crash),
        save: table.read("save", Value::flag)?.unwrap_or(plain.save),
        ..plain
    })
}

fn size(value: Value) -> Result<u64, Mistake> {
    let (least, most) = (SIZES_MIB.start(), SIZES_MIB.end() >> 10);
    Some(value.quantity(parse_memory)?)
        .filter(|mib| SIZES_MIB.contains(mib))
        .ok_or_else(|| value.wrong(format!("must be from {least}MiB to {most}GiB")))
}

fn bandwidth(value: Value) -> Result<Option<BitRate>, Mistake> {
    value.quantity(|text| match text.trim().eq_ignore_ascii_case("unlimited") {
        true => Ok(None),
        false => parse_rate(text).map(Some),
    })
}

/// The `disk` of an event. With no `path`, it is for all the node's disks.
pub fn read_event(table: &Table, node: &Node) -> Result<Vec<NodeAction>, Mistake> {
    table.allow(&["path", "failing"])?;
    let is_failing = table.require("failing")?.flag()?;
    let path = table.read("path", Value::text)?;
    let is_meant =
        |disk: &Disk| path.is_none_or(|path| mount_point(path).as_ref() == Ok(&disk.path));
    let meant = (0..).zip(&node.disks).filter(|(_, disk)| is_meant(disk));
    let actions: Vec<_> = meant
        .map(|(disk, _)| NodeAction::FailDisk { disk, is_failing })
        .collect();
    if actions.is_empty() {
        let known = node.disks.iter().map(|disk| disk.path.as_str());
        let place = path.map(|path| format!(" at {path:?}{}", suggestion(path, known)));
        return Err(table.mistake(format!(
            "node {} has no disk{}",
            node.name,
            place.unwrap_or_default()
        )));
    }
    Ok(actions)
}
