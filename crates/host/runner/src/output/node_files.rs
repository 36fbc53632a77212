//! Writes what a node left in /out. The node chose the names, so none is trusted, and no link is
//! ever followed.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::{Component, Path};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use vtsim_protocol::agent::OutPiece;

/// Whether the host's disk is full or broken. Any other error comes from a name that the node chose.
pub fn is_disk_error(error: &io::Error) -> bool {
    let disk_errors = [
        Errno::ENOSPC,
        Errno::EDQUOT,
        Errno::EFBIG,
        Errno::EIO,
        Errno::EROFS,
    ];
    error
        .raw_os_error()
        .is_some_and(|number| disk_errors.contains(&Errno::from_raw(number)))
}

pub fn write(root: &Path, name: &[u8], piece: &OutPiece) -> io::Result<()> {
    let mut path = root.to_owned();
    for part in Path::new(OsStr::from_bytes(name)).components() {
        if !matches!(part, Component::Normal(_)) || !fs::symlink_metadata(&path)?.is_dir() {
            return Err(io::Error::other("it leaves the node's folder"));
        }
        path.push(part);
    }
    match piece {
        OutPiece::Folder => fs::create_dir(path),
        OutPiece::Link(target) => symlink(OsStr::from_bytes(target), path),
        OutPiece::File { is_executable } => File::options()
            .write(true)
            .create_new(true)
            .mode(if *is_executable { 0o777 } else { 0o666 })
            .open(path)
            .map(drop),
        OutPiece::Bytes(bytes) => File::options()
            .append(true)
            .custom_flags(OFlag::O_NOFOLLOW.bits())
            .open(path)?
            .write_all(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_lands_outside() {
        let folder = tempfile::tempdir().unwrap();
        let (root, victim) = (folder.path().join("out"), folder.path().join("victim"));
        fs::create_dir(&root).unwrap();
        fs::write(&victim, "mine").unwrap();
        write(&root, b"up", &OutPiece::Link(b"..".into())).unwrap();
        write(&root, b"link", &OutPiece::Link(b"../victim".into())).unwrap();
        for name in [
            &b"../victim"[..],
            victim.as_os_str().as_bytes(),
            b"up/victim",
            b"up/new",
            b"link",
            b"",
        ] {
            for piece in [
                OutPiece::Folder,
                OutPiece::File {
                    is_executable: false,
                },
                OutPiece::Bytes(b"x".into()),
            ] {
                assert!(write(&root, name, &piece).is_err());
            }
        }
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
        assert_eq!(fs::read_to_string(victim).unwrap(), "mine");
    }
}
