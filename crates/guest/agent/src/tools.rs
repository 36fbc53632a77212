//! The programs that `vtctl shell` brings from the host.
//!
//! Mounting them takes virtual time, so at first each is only a script that will do so.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use vtsim_protocol::shell::Tools;
use vtsim_protocol::storage::Volume;

/// Last on a shell's `PATH`, so that the node's own programs come first.
pub const FOLDER: &str = "/.vtsim/tools/bin";

pub fn offer(tools: &Tools) -> Result<()> {
    fs::create_dir_all(FOLDER)?;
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
