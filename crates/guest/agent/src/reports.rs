//! The files to which programs write their assertions and their numbers.
//!
//! Ours are named pipes. The Antithesis SDKs get a regular file, because some truncate theirs and
//! give up if they cannot. The agent takes what is written there, and leaves a hole in its place.

use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, PermissionsExt};

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::stat::Mode;
use nix::unistd::{Whence, lseek, mkfifo};
use vtsim_protocol::agent::Stream;

use crate::output::Output;

const FOLDER: &str = "/dev/vtsim";
const ASSERTIONS: &str = "/dev/vtsim/assertions";
const METRICS: &str = "/dev/vtsim/metrics";
const SDK_OUTPUT: &str = "/dev/vtsim/sdk.jsonl";
pub const VARIABLES: [(&str, &str); 3] = [
    ("VT_ASSERT", ASSERTIONS),
    ("VT_METRICS", METRICS),
    ("ANTITHESIS_SDK_LOCAL_OUTPUT", SDK_OUTPUT),
];
const PIECE_BYTES: usize = 16 << 10;

pub struct SdkFile {
    file: File,
    watch: Inotify,
}

fn open_to_all(path: &str) -> Result<()> {
    Ok(fs::set_permissions(path, PermissionsExt::from_mode(0o666))?)
}

/// Adds the pipes to `outputs`. In a kernel without inotify, the SDKs get a pipe too.
pub fn create(outputs: &mut Vec<Output>) -> Result<Option<SdkFile>> {
    fs::create_dir(FOLDER)?;
    let mut add_pipe = |path: &str, stream: Stream| -> Result<()> {
        mkfifo(path, Mode::S_IRWXU)?;
        open_to_all(path)?;
        outputs.push(Output::of_named_pipe(stream, path)?);
        Ok(())
    };
    add_pipe(ASSERTIONS, Stream::Assertions)?;
    add_pipe(METRICS, Stream::Metrics)?;
    let Ok(watch) = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC) else {
        return add_pipe(SDK_OUTPUT, Stream::SdkOutput).map(|()| None);
    };
    let file = File::create_new(SDK_OUTPUT)?;
    open_to_all(SDK_OUTPUT)?;
    watch.add_watch(
        SDK_OUTPUT,
        AddWatchFlags::IN_MODIFY | AddWatchFlags::IN_OPEN,
    )?;
    Ok(Some(SdkFile { file, watch }))
}

impl SdkFile {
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
