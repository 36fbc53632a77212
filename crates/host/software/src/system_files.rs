//! The small files that programs take for granted on a server, or in a container.

use vtsim_plan::NAME_SERVER;

use crate::archive::{Archive, Content, Entry};

/// For any root that lacks them.
pub fn add_missing(archive: &mut Archive) {
    archive.add_missing("/etc/mtab", Content::Link("/proc/mounts".into()));
    archive.add_missing("/etc/resolv.conf", Entry::text("", 0o644));
    let script = Entry::text(include_str!("../node/udhcpc.sh"), 0o755);
    archive.add_missing("/etc/udhcpc/default.script", script);
    let shared = Entry {
        mode: 0o1777,
        ..Content::Folder.into()
    };
    archive.add_missing("/run/lock", shared);
    archive.add_missing("/var/lock", Content::Link("../run/lock".into()));
}

/// Docker puts these over whatever the image has.
pub fn add_dockers(archive: &mut Archive) {
    let resolver = format!("nameserver {NAME_SERVER}\noptions ndots:0\n");
    archive.add("/etc/resolv.conf", Entry::text(&resolver, 0o644));
    archive.add("/etc/mtab", Content::Link("/proc/mounts".into()));
    archive.add("/.dockerenv", Entry::text("", 0o755));
}
