//! The files for assertions and metrics, as a file system of the agent's.
//!
//! A write returns only once Dom0 has it. Any user may truncate a file or change its mode, as the
//! Antithesis SDKs do, and that changes nothing. The lines of two writers never mix.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use nix::errno::Errno;
use vtsim_protocol::agent::{ReportFile, Stream};

use super::fuse::{Attributes, Connection, Operation, ROOT, Reply};

pub struct ServedFiles {
    connection: Connection,
    folder: Folder,
}

struct Folder {
    /// By their nodes.
    files: BTreeMap<u64, (ReportFile, &'static str)>,
    next_handle: u64,
    /// The streams of the handles that are in the middle of a line. Once a handle is closed, the
    /// next writer goes on with its line.
    unfinished: BTreeMap<u64, Stream>,
}

impl ServedFiles {
    /// None if the kernel has no FUSE.
    pub fn mount(path: &str, files: &[(ReportFile, &'static str)]) -> Result<Option<Self>> {
        let folder = Folder {
            files: (ROOT + 1..).zip(files.iter().copied()).collect(),
            next_handle: 0,
            unfinished: BTreeMap::new(),
        };
        Ok(Connection::mount(path)?.map(|connection| Self { connection, folder }))
    }

    pub fn serve(&mut self, take: impl FnOnce(Stream, Vec<u8>) -> Result<()>) -> Result<()> {
        (self.connection).serve(|node, operation| self.folder.carry_out(node, operation, take))
    }
}

impl AsFd for ServedFiles {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}

impl Folder {
    fn carry_out(
        &mut self,
        node: u64,
        operation: Operation,
        take: impl FnOnce(Stream, Vec<u8>) -> Result<()>,
    ) -> Result<Reply> {
        Ok(match operation {
            Operation::Lookup(wanted) => {
                let mut files = self.files.iter();
                match files.find(|(_, (_, name))| name.as_bytes() == wanted) {
                    Some((&node, _)) => Reply::Entry(self.attributes(node)),
                    None => Reply::Refused(Errno::ENOENT),
                }
            }
            Operation::Attributes => Reply::Attributes(self.attributes(node)),
            Operation::Open => {
                self.next_handle += 1;
                Reply::Opened {
                    handle: self.next_handle,
                }
            }
            Operation::Write { handle, bytes } => {
                let stream = self.unfinished.remove(&handle);
                let stream = stream.unwrap_or_else(|| self.free_stream(self.files[&node].0));
                if !bytes.ends_with(b"\n") {
                    self.unfinished.insert(handle, stream);
                }
                take(stream, bytes.into())?;
                Reply::Written(bytes.len())
            }
            Operation::Release { handle } => {
                self.unfinished.remove(&handle);
                Reply::Empty
            }
            Operation::ReadFolder { offset } => {
                let rest = self.files.range(offset..);
                Reply::Names(Vec::from_iter(
                    rest.map(|(&node, &(_, name))| (name, node, node + 1)),
                ))
            }
        })
    }

    fn free_stream(&self, file: ReportFile) -> Stream {
        let mut streams = (0..u8::MAX).map(|number| Stream::Report(file, number));
        let free = streams.find(|stream| !self.unfinished.values().any(|other| other == stream));
        free.unwrap_or(Stream::Report(file, u8::MAX))
    }

    fn attributes(&self, node: u64) -> Attributes {
        let (mode, block_bytes) = match self.files.get(&node) {
            None => (libc::S_IFDIR | 0o755, 4096),
            // The C++ SDK never flushes. With this, glibc holds back no more than the line's end.
            Some((ReportFile::Sdk, _)) => (libc::S_IFREG | 0o666, 1),
            Some(_) => (libc::S_IFREG | 0o666, 4096),
        };
        Attributes {
            node,
            mode,
            block_bytes,
        }
    }
}
