//! The files to which programs write their assertions and their numbers.
//!
//! They are in a file system that the agent serves, [`served`]. A kernel without FUSE gets named
//! pipes, and for the Antithesis SDKs an [`sdk_file`].

mod fuse;
mod sdk_file;
mod served;

use std::fs;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use vtsim_protocol::agent::{ReportFile, Stream};

use crate::output::Output;
use sdk_file::SdkFile;
use served::ServedFiles;

const FOLDER: &str = "/dev/vtsim";
/// Each with its name in that folder, and the variable that has its path.
const FILES: [(ReportFile, &str, &str); 3] = [
    (ReportFile::Assertions, "assertions", "VT_ASSERT"),
    (ReportFile::Metrics, "metrics", "VT_METRICS"),
    (ReportFile::Sdk, "sdk.jsonl", "ANTITHESIS_SDK_LOCAL_OUTPUT"),
];

pub enum Reports {
    Served(ServedFiles),
    /// The others are pipes, and without inotify so is this.
    Plain(Option<SdkFile>),
}

pub fn path(file: ReportFile) -> String {
    let names = FILES.iter().filter(|(other, ..)| *other == file);
    String::from_iter(names.map(|(_, name, _)| format!("{FOLDER}/{name}")))
}

pub fn variables() -> [(&'static str, String); 3] {
    FILES.map(|(file, _, variable)| (variable, path(file)))
}

impl Reports {
    /// Also returns the files that are pipes.
    pub fn create() -> Result<(Self, Vec<Output>)> {
        fs::create_dir(FOLDER)?;
        if let Some(files) = ServedFiles::mount(FOLDER, &FILES.map(|(file, name, _)| (file, name)))?
        {
            return Ok((Self::Served(files), Vec::new()));
        }
        let (sdk_file, mut pipes) = (SdkFile::create(&path(ReportFile::Sdk))?, Vec::new());
        for (file, ..) in FILES {
            let path = path(file);
            if file != ReportFile::Sdk || sdk_file.is_none() {
                mkfifo(&*path, Mode::S_IRWXU)?;
                pipes.push(Output::of_named_pipe(Stream::Report(file, 0), &path)?);
            }
            fs::set_permissions(path, PermissionsExt::from_mode(0o666))?;
        }
        Ok((Self::Plain(sdk_file), pipes))
    }

    /// It is readable when [`Reports::serve`] has work.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Served(files) => Some(files.as_fd()),
            Self::Plain(file) => file.as_ref().map(AsFd::as_fd),
        }
    }

    /// Gives `take` what has been written.
    pub fn serve(&mut self, mut take: impl FnMut(Stream, Vec<u8>) -> Result<()>) -> Result<()> {
        match self {
            Self::Served(files) => files.serve(take),
            Self::Plain(Some(file)) => {
                file.drain(|bytes| take(Stream::Report(ReportFile::Sdk, 0), bytes))
            }
            Self::Plain(None) => Ok(()),
        }
    }
}
