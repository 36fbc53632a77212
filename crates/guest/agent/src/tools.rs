//! The programs that `vtctl shell` brings from the host.
//!
//! Mounting them takes virtual time, so at first each is only a script that will do so.

use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use anyhow::{Result, bail};
use vtsim_protocol::modules::MODPROBE;
use vtsim_protocol::shell::Tools;
use vtsim_protocol::storage::Volume;

use crate::ffi;

/// Last on a shell's `PATH`, so that the node's own programs come first.
pub const FOLDER: &str = "/.vtsim/tools/bin";
/// The agent under the name by which it is [`losetup`].
pub const LOSETUP: &str = "/.vtsim/tools/vt-losetup";

/// Unlike BusyBox's, it reads past the page cache. A second copy there would fill a small node, whose
/// kernel would then sleep between tries to make room. It needs Linux 5.8.
pub fn losetup(arguments: &[String]) -> Result<()> {
    let [device, backing, offset] = arguments else {
        bail!("it takes a loop device, a file and an offset");
    };
    Ok(ffi::attach_loop_device(
        &File::open(device)?,
        &File::open(backing)?,
        offset.parse()?,
    )?)
}

pub fn offer(tools: &Tools) -> Result<()> {
    fs::create_dir_all(FOLDER)?;
    // An earlier shell may have made it.
    symlink(MODPROBE, LOSETUP).ok();
    let script = include_str!("tool.sh")
        .replace("#!/bin/sh", "#!/.vtsim/bin/sh")
        .replace("@DEVICE@", &Volume::Software.device())
        .replace("@OFFSET@", &tools.offset.to_string());
    for name in &tools.names {
        let path = Path::new(FOLDER).join(name);
        fs::write(&path, &script)?;
        fs::set_permissions(path, PermissionsExt::from_mode(0o755))?;
    }
    Ok(())
}
