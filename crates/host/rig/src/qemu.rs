//! Debian's QEMU, unpacked in the cache, for a machine that has none.
//!
//! Installing it could remove a newer `qemu-utils`, which conflicts with it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use crate::cache::Cache;
use crate::debian::Apt;
use crate::error::{AtPath, BuildError};
use crate::key::Key;

pub const PROGRAM: &str = "qemu-system-x86_64";
const PACKAGE: &str = "qemu-system-x86";
/// QEMU finds its modules and firmware from its own path. The loader expands `$ORIGIN`.
const LAUNCHER: &str = r#"#!/bin/sh
export LD_LIBRARY_PATH='$ORIGIN/../lib/x86_64-linux-gnu:$ORIGIN/../../lib/x86_64-linux-gnu'
exec "${0%/*}/usr/bin/qemu-system-x86_64" "$@"
"#;

pub fn fetch(cache: &Cache) -> Result<PathBuf, BuildError> {
    let key = Key::default().with(LAUNCHER);
    let part = cache.part("qemu", key, "fetching QEMU", |step, out| {
        Apt::update(cache, step)?.unpack_with_dependencies(&[PACKAGE], out)?;
        let launcher = out.join(PROGRAM);
        fs::write(&launcher, LAUNCHER)
            .and_then(|()| fs::set_permissions(&launcher, Permissions::from_mode(0o755)))
            .at("write", &launcher)
    })?;
    Ok(part.join(PROGRAM))
}
