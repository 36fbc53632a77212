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
        let folder = Folder::new(files);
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
    fn new(files: &[(ReportFile, &'static str)]) -> Self {
        Self {
            files: (ROOT + 1..).zip(files.iter().copied()).collect(),
            next_handle: 0,
            unfinished: BTreeMap::new(),
        }
    }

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

#[cfg(test)]
mod tests {
    use super::*;

    fn folder() -> Folder {
        Folder::new(&[(ReportFile::Metrics, "metrics"), (ReportFile::Sdk, "sdk")])
    }

    fn ask(folder: &mut Folder, operation: Operation) -> Reply {
        let take = |_, _| panic!("nothing was written");
        folder.carry_out(ROOT, operation, take).unwrap()
    }

    fn open(folder: &mut Folder) -> u64 {
        match ask(folder, Operation::Open) {
            Reply::Opened { handle } => handle,
            _ => panic!("not opened"),
        }
    }

    /// Returns the number of the stream that got the bytes.
    fn write(folder: &mut Folder, handle: u64, bytes: &[u8]) -> u8 {
        let mut taken = None;
        let reply = folder.carry_out(
            ROOT + 1,
            Operation::Write { handle, bytes },
            |stream, bytes| {
                taken = Some((stream, bytes));
                Ok(())
            },
        );
        assert!(matches!(reply, Ok(Reply::Written(count)) if count == bytes.len()));
        match taken {
            Some((Stream::Report(ReportFile::Metrics, number), taken)) if taken == bytes => number,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn the_lines_of_two_writers_never_mix() {
        let folder = &mut folder();
        let (a, b) = (open(folder), open(folder));
        assert_eq!(write(folder, a, b"a"), 0);
        assert_eq!(write(folder, b, b"b"), 1);
        assert_eq!(write(folder, a, b" 1\n"), 0);
        assert_eq!(write(folder, b, b" 2\n"), 1);
        assert_eq!(write(folder, b, b"c"), 0);
        ask(folder, Operation::Release { handle: b });
        assert_eq!(
            write(folder, a, b" 3\n"),
            0,
            "the next writer ends a line that was left"
        );
    }

    #[test]
    fn files_are_found_by_name_and_listed_once() {
        let folder = &mut folder();
        let Reply::Entry(sdk) = ask(folder, Operation::Lookup(b"sdk")) else {
            panic!("not found");
        };
        assert_eq!(
            (sdk.node, sdk.mode, sdk.block_bytes),
            (ROOT + 2, 0o100_666, 1)
        );
        let missing = ask(folder, Operation::Lookup(b"sd"));
        assert!(matches!(missing, Reply::Refused(Errno::ENOENT)));

        let mut list = |offset| match ask(folder, Operation::ReadFolder { offset }) {
            Reply::Names(names) => names,
            _ => panic!("not listed"),
        };
        let [("metrics", _, second), last @ ("sdk", _, end)] = list(0)[..] else {
            panic!("{:?}", list(0));
        };
        assert_eq!((list(second), list(end)), (vec![last], vec![]));
    }
}
