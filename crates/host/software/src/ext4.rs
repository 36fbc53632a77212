//! Makes a new disk's file system, with the rig's own mke2fs. Its bytes depend on its size alone.

use std::fs::File;
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;
use vtsim_rig::{AtPath, BuildError, Parts, temporary_prefix};

const LOADER: &str = "ld-linux-x86-64.so.2";
/// Any fixed one will do.
const UUID: &str = "76747369-6d00-4000-8000-000000000000";
/// 2000-01-01T00:00:00Z.
const DATE: &str = "946684800";
/// Older kernels and tools lack these two features.
const FEATURES: &str = "^orphan_file,^metadata_csum_seed";

/// Returns a sparse temporary file.
pub fn make_ext4(parts: &Parts, size_mib: u64) -> Result<File, BuildError> {
    let file = NamedTempFile::with_prefix(temporary_prefix()).at("write", &std::env::temp_dir())?;
    let path = file.path();
    file.as_file().set_len(size_mib << 20).at("write", path)?;
    let folder = &parts.mke2fs;
    let output = Command::new(folder.join(LOADER))
        .args(["--library-path", "."])
        .arg("./mke2fs")
        .args(["-q", "-F", "-t", "ext4", "-b", "4096", "-m", "0"])
        .args(["-e", "remount-ro", "-O", FEATURES, "-U", UUID, "-E"])
        .arg(format!(
            "hash_seed={UUID},root_owner=0:0,nodiscard,assume_storage_prezeroed=1"
        ))
        .arg(std::path::absolute(path).at("resolve", path)?)
        .current_dir(folder)
        .env_clear()
        .env("MKE2FS_CONFIG", "mke2fs.conf")
        .env("E2FSPROGS_FAKE_TIME", DATE)
        .stdin(Stdio::null())
        .output()
        .at("run", &folder.join("mke2fs"))?;
    if !output.status.success() {
        let cause = String::from_utf8_lossy(&output.stderr);
        return Err(std::io::Error::other(cause.trim())).at("make a disk in", path);
    }
    Ok(file.into_file())
}
