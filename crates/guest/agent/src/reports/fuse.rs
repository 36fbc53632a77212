//! FUSE's messages, as in Linux's `linux/fuse.h`.
//!
//! The crates for it own a thread and its loop, and the relay must answer from any of its threads.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};

pub const ROOT: u64 = 1;
const VERSION: [u32; 2] = [7, 26];
const MAX_WRITTEN_BYTES: u32 = 32 << 10;
const HEADER_BYTES: usize = 40;
/// Between the header of a write and its bytes.
const WRITE_FIELDS_BYTES: usize = 40;
/// How long the kernel may keep names and attributes.
const VALID_SECONDS: u64 = 1 << 32;
const ATOMIC_TRUNCATION: u32 = 1 << 3;
const DIRECT_IO: u32 = 1;

pub enum Operation<'a> {
    Lookup(&'a [u8]),
    /// To get them, or to set them.
    Attributes,
    Open,
    Write {
        handle: u64,
        bytes: &'a [u8],
    },
    Release {
        handle: u64,
    },
    ReadFolder {
        offset: u64,
    },
}

pub struct Attributes {
    pub node: u64,
    pub mode: u32,
    /// What a C library takes for the size of its buffer.
    pub block_bytes: u32,
}

pub enum Reply {
    Empty,
    Refused(Errno),
    Entry(Attributes),
    Attributes(Attributes),
    Opened {
        handle: u64,
    },
    Written(usize),
    /// Each name with its node, and the offset of the next.
    Names(Vec<(&'static str, u64, u64)>),
}

pub struct Connection {
    device: File,
    buffer: Vec<u8>,
}

impl Connection {
    /// None if the kernel has no FUSE. The kernel leaves all permissions to us.
    pub fn mount(folder: &str) -> Result<Option<Self>> {
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK);
        let Ok(device) = options.open("/dev/fuse") else {
            return Ok(None);
        };
        let descriptor = device.as_raw_fd();
        let options = format!("fd={descriptor},rootmode=40000,user_id=0,group_id=0,allow_other");
        mount(
            Some("vtsim"),
            folder,
            Some("fuse"),
            MsFlags::empty(),
            Some(&*options),
        )?;
        let buffer = vec![0; HEADER_BYTES + WRITE_FIELDS_BYTES + MAX_WRITTEN_BYTES as usize];
        Ok(Some(Self { device, buffer }))
    }

    /// Answers the next request, if there is one. `carry_out` gets it with its node.
    pub fn serve(&mut self, carry_out: impl FnOnce(u64, Operation) -> Result<Reply>) -> Result<()> {
        let length = match self.device.read(&mut self.buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            length => length.context("cannot serve the files for assertions")?,
        };
        let request = self.buffer[..length].split_first_chunk::<HEADER_BYTES>();
        let (header, body) = request.context("a request of FUSE's is cut off")?;
        let (code, id, node) = (field(header, 0) >> 32, field(header, 1), field(header, 2));
        let carry_out = |operation| carry_out(node, operation).map(Reply::encode);
        let handle = field(body, 0);
        let reply = match code {
            // LOOKUP
            1 => carry_out(Operation::Lookup(body.strip_suffix(&[0]).unwrap_or(body)))?,
            // FORGET, INTERRUPT and BATCH_FORGET take no answer.
            2 | 36 | 42 => return Ok(()),
            // GETATTR, SETATTR
            3 | 4 => carry_out(Operation::Attributes)?,
            // OPEN, OPENDIR
            14 | 27 => carry_out(Operation::Open)?,
            // READ finds nothing, and RELEASEDIR has nothing to do.
            15 | 29 => Ok(Vec::new()),
            // WRITE
            16 => {
                let bytes = body.get(WRITE_FIELDS_BYTES..).unwrap_or_default();
                carry_out(Operation::Write { handle, bytes })?
            }
            // STATFS
            17 => Ok(vec![0; 80]),
            // RELEASE
            18 => carry_out(Operation::Release { handle })?,
            // INIT
            26 => {
                let [major, minor] = VERSION;
                let settings = [major, minor, 0, ATOMIC_TRUNCATION, 0, MAX_WRITTEN_BYTES];
                Ok(encode(&[], &settings))
            }
            // READDIR
            28 => carry_out(Operation::ReadFolder {
                offset: field(body, 1),
            })?,
            // The kernel does not ask again, and takes a flush or an fsync as done.
            _ => Err(Errno::ENOSYS),
        };
        let error = reply.as_ref().map_or_else(|&error| -(error as i32), |_| 0);
        let body = reply.unwrap_or_default();
        let header = encode(&[], &[(16 + body.len()).try_into()?, error.cast_unsigned()]);
        // This fails if the caller has been killed meanwhile.
        let answer = [header, encode(&[id], &[]), body].concat();
        self.device.write_all(&answer).ok();
        Ok(())
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.device.as_fd()
    }
}

/// The field of 64 bits in this place, or 0.
fn field(bytes: &[u8], place: usize) -> u64 {
    let fields = bytes.as_chunks().0;
    fields.get(place).copied().map_or(0, u64::from_le_bytes)
}

/// FUSE's structures have their wide fields first.
fn encode(wide: &[u64], narrow: &[u32]) -> Vec<u8> {
    let wide = wide.iter().flat_map(|field| field.to_le_bytes());
    wide.chain(narrow.iter().flat_map(|field| field.to_le_bytes()))
        .collect()
}

impl Attributes {
    /// It is empty, root's, and from 1970.
    fn encode(&self) -> Vec<u8> {
        let narrow = [0, 0, 0, self.mode, 1, 0, 0, 0, self.block_bytes, 0];
        encode(&[self.node, 0, 0, 0, 0, 0], &narrow)
    }
}

impl Reply {
    fn encode(self) -> Result<Vec<u8>, Errno> {
        Ok(match self {
            Self::Empty => Vec::new(),
            Self::Refused(error) => return Err(error),
            Self::Entry(it) => {
                let entry = encode(&[it.node, 0, VALID_SECONDS, VALID_SECONDS], &[0, 0]);
                [entry, it.encode()].concat()
            }
            Self::Attributes(it) => [encode(&[VALID_SECONDS], &[0, 0]), it.encode()].concat(),
            Self::Opened { handle } => encode(&[handle], &[DIRECT_IO, 0]),
            Self::Written(count) => encode(&[count as u64], &[]),
            Self::Names(names) => {
                let mut bytes = Vec::new();
                for (name, node, next) in names {
                    let length = name.len().try_into().unwrap_or_default();
                    bytes.extend(encode(&[node, next], &[length, libc::DT_REG.into()]));
                    bytes.extend(name.bytes());
                    bytes.resize(bytes.len().next_multiple_of(8), 0);
                }
                bytes
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    const ID: u64 = 77;
    const NODE: u64 = 3;

    /// Plays the kernel for one request, and returns the error and the body of the answer, if any.
    fn exchange(
        code: u32,
        body: &[u8],
        carry_out: impl FnOnce(Operation) -> Reply,
    ) -> Option<(i32, Vec<u8>)> {
        let (kernel, device) = UnixDatagram::pair().unwrap();
        kernel.set_nonblocking(true).unwrap();
        let length = (HEADER_BYTES + body.len()).try_into().unwrap();
        let header = [encode(&[], &[length, code]), encode(&[ID, NODE], &[0; 4])];
        kernel.send(&[&header.concat(), body].concat()).unwrap();
        let mut connection = Connection {
            device: OwnedFd::from(device).into(),
            buffer: vec![0; 256],
        };
        let served = connection.serve(|node, operation| {
            assert_eq!(node, NODE);
            Ok(carry_out(operation))
        });
        served.unwrap();
        let mut answer = vec![0; 256];
        let length = kernel.recv(&mut answer).ok()?;
        assert_eq!(
            (narrow(&answer, 0) as usize, field(&answer, 1)),
            (length, ID)
        );
        Some((narrow(&answer, 4).cast_signed(), answer[16..length].into()))
    }

    fn narrow(bytes: &[u8], offset: usize) -> u32 {
        u32::from_le_bytes(*bytes[offset..].first_chunk().unwrap())
    }

    #[test]
    fn a_write_comes_with_its_handle_and_only_its_bytes() {
        let body = [&encode(&[5, 0], &[3, 0, 0, 0, 0, 0])[..], b"hi\n"].concat();
        let answer = exchange(16, &body, |operation| match operation {
            Operation::Write {
                handle: 5,
                bytes: b"hi\n",
            } => Reply::Written(3),
            _ => Reply::Refused(Errno::EINVAL),
        });
        assert_eq!(answer, Some((0, vec![3, 0, 0, 0, 0, 0, 0, 0])));
    }

    #[test]
    fn a_lookup_is_answered_with_a_fuse_entry_out() {
        let lookup = |name: &[u8]| {
            exchange(1, name, |operation| match operation {
                Operation::Lookup(b"sdk") => Reply::Entry(Attributes {
                    node: 4,
                    mode: 0o100_666,
                    block_bytes: 512,
                }),
                _ => Reply::Refused(Errno::ENOENT),
            })
        };
        assert_eq!(lookup(b"other\0"), Some((-libc::ENOENT, Vec::new())));
        let (error, entry) = lookup(b"sdk\0").unwrap();
        assert_eq!((error, entry.len()), (0, 128));
        assert_eq!(
            [field(&entry, 0), field(&entry, 5)],
            [4, 4],
            "nodeid and ino"
        );
        let fields = [100, 104, 120].map(|offset| narrow(&entry, offset));
        assert_eq!(fields, [0o100_666, 1, 512], "mode, nlink and blksize");
    }

    #[test]
    fn a_folders_names_are_padded_to_eight_bytes() {
        let answer = exchange(28, &encode(&[0, 2], &[]), |operation| match operation {
            Operation::ReadFolder { offset: 2 } => {
                Reply::Names(vec![("assertions", 2, 3), ("8 letter", 3, 4)])
            }
            _ => Reply::Empty,
        });
        let (_, names) = answer.unwrap();
        let second = &names[40..];
        assert_eq!(&names[24..40], b"assertions\0\0\0\0\0\0");
        assert_eq!(
            (field(second, 0), field(second, 1), narrow(second, 16)),
            (3, 4, 8)
        );
        assert_eq!(&second[24..], b"8 letter");
    }

    #[test]
    fn some_requests_need_no_file_system() {
        let ask = |code| exchange(code, &[], |_| panic!("request {code} was passed on"));
        let (forget, flush, init) = (2, 25, 26);
        assert_eq!(ask(forget), None);
        assert_eq!(ask(flush), Some((-libc::ENOSYS, Vec::new())));
        let (_, settings) = ask(init).unwrap();
        let fields = [0, 12, 20].map(|offset| narrow(&settings, offset));
        assert_eq!(
            fields,
            [7, 8, MAX_WRITTEN_BYTES],
            "major, flags and max_write"
        );
    }
}
