//! The Antithesis SDKs' file in a kernel without FUSE.
//!
//! It is a regular file, because some SDKs truncate theirs and give up if they cannot. The agent takes
//! what is written there, and leaves a hole in its place.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::unistd::{Whence, lseek};

const PIECE_BYTES: usize = 16 << 10;

pub struct SdkFile {
    file: File,
    watch: Inotify,
}

impl SdkFile {
    /// None in a kernel without inotify.
    pub fn create(path: &str) -> Result<Option<Self>> {
        let Ok(watch) = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC) else {
            return Ok(None);
        };
        let file = File::create_new(path)?;
        watch.add_watch(path, AddWatchFlags::IN_MODIFY)?;
        Ok(Some(Self { file, watch }))
    }

    /// Gives `take` all that has been written since the last call.
    pub fn drain(&self, mut take: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
        match self.watch.read_events() {
            Err(Errno::EAGAIN) => return Ok(()),
            result => result?,
        };
        let (length, mut next) = (self.file.metadata()?.len().cast_signed(), 0);
        while let Ok(start) = lseek(&self.file, next, Whence::SeekData)
            && start < length
        {
            let mut bytes = vec![0; PIECE_BYTES];
            let count = self.file.read_at(&mut bytes, start.cast_unsigned())?;
            bytes.truncate(count);
            next = start + i64::try_from(count.max(1))?;
            bytes.retain(|&byte| byte != 0);
            if !bytes.is_empty() {
                let hole =
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                // A page is freed only if all of it is in the hole, so that starts at 0.
                fallocate(&self.file, hole, 0, next)?;
                take(bytes)?;
            }
        }
        Ok(())
    }
}

impl AsFd for SdkFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn each_byte_is_taken_once_though_a_writer_truncates_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sdk");
        let sdk_file = SdkFile::create(path.to_str().unwrap()).unwrap().unwrap();
        let drain = || {
            let mut taken = Vec::new();
            sdk_file
                .drain(|bytes| Ok(taken.write_all(&bytes)?))
                .unwrap();
            taken
        };
        let mut writer = File::options().append(true).open(&path).unwrap();
        for line in [&b"first\n"[..], &[b'x'; 2 * PIECE_BYTES], b"last\n"] {
            writer.write_all(line).unwrap();
            assert_eq!(drain(), line);
        }
        assert_eq!(drain(), b"");
        std::fs::write(path, "anew\n").unwrap();
        assert_eq!(drain(), b"anew\n");
    }
}
