//! Sends what the node has left in /out.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use vtsim_protocol::agent::{FromAgent, OutPiece};

use crate::dom0::Dom0;

const OUT_DIR: &str = "/out";
const PIECE_BYTES: u64 = 60 << 10;

/// A folder comes before what is in it. Sockets, pipes and devices are left out.
pub fn send(dom0: &mut Dom0) -> Result<()> {
    if !Path::new(OUT_DIR).is_dir() {
        return Ok(());
    }
    for entry in walkdir::WalkDir::new(OUT_DIR)
        .min_depth(1)
        .sort_by_file_name()
    {
        let entry = entry?;
        let (path, kind) = (entry.path(), entry.file_type());
        let name = path.strip_prefix(OUT_DIR)?.as_os_str().as_bytes();
        let mut send = |piece| dom0.send(&FromAgent::Out(name.into(), piece));
        if kind.is_dir() {
            send(OutPiece::Folder)?;
        } else if kind.is_symlink() {
            send(OutPiece::Link(
                fs::read_link(path)?.into_os_string().into_vec(),
            ))?;
        } else if kind.is_file() {
            let file = File::open(path)?;
            send(OutPiece::File {
                is_executable: file.metadata()?.permissions().mode() & 0o100 != 0,
            })?;
            loop {
                let mut bytes = Vec::new();
                if (&file).take(PIECE_BYTES).read_to_end(&mut bytes)? == 0 {
                    break;
                }
                send(OutPiece::Bytes(bytes))?;
            }
        }
    }
    Ok(())
}
