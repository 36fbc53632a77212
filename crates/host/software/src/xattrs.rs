//! Which extended attributes go into a node.

use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use vtsim_rig::AtPath;

use crate::archive::Xattrs;
use crate::error::SoftwareError;
use crate::limits::MAX_NAME_BYTES;

/// Of one file's names and values together.
const MAX_KIB: usize = 64;

/// Overlayfs would obey its own attributes, and an SELinux label means something only on its host.
pub fn is_kept(name: &[u8]) -> bool {
    let is_under = |prefix: &[u8]| name.len() > prefix.len() && name.starts_with(prefix);
    match name {
        b"system.posix_acl_access" | b"system.posix_acl_default" => true,
        b"security.selinux" => false,
        _ if name.starts_with(b"trusted.overlay.") || name.contains(&0) => false,
        _ => is_under(b"user.") || is_under(b"trusted.") || is_under(b"security."),
    }
}

pub fn bytes(xattrs: &Xattrs) -> usize {
    let lengths = xattrs.iter().map(|(name, value)| name.len() + value.len());
    lengths.sum()
}

/// The cause continues a sentence that begins with the file's name.
pub fn check(xattrs: &Xattrs) -> Result<(), String> {
    if xattrs.keys().any(|name| name.len() > MAX_NAME_BYTES) {
        return Err(format!(
            "has an extended attribute whose name is over the limit of {MAX_NAME_BYTES} bytes"
        ));
    }
    if bytes(xattrs) > MAX_KIB << 10 {
        return Err(format!(
            "has extended attributes over the limit of {MAX_KIB} KiB"
        ));
    }
    Ok(())
}

/// Those of `path` itself, not of what it links to.
pub fn of_host_file(path: &Path) -> Result<Xattrs, SoftwareError> {
    const ACTION: &str = "read the extended attributes of";
    let mut xattrs = Xattrs::new();
    let names = match xattr::list(path) {
        Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(xattrs),
        names => names.at(ACTION, path)?,
    };
    for name in names.filter(|name| is_kept(name.as_bytes())) {
        if let Some(value) = xattr::get(path, &name).at(ACTION, path)? {
            xattrs.insert(name.as_bytes().into(), value);
        }
    }
    check(&xattrs)
        .map_err(|cause| SoftwareError::BadInput(format!("{} {cause}", path.display())))?;
    Ok(xattrs)
}
