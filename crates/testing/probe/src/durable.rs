//! Programs that store numbered records as a database should, and say so if one is lost.
//!
//! A witness on another node remembers the last record that each has acknowledged. After an error
//! a program acknowledges nothing, and goes on in a new place: Linux may have dropped the old one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use memmap2::MmapMut;

use crate::udp::{bind, resolve};

const WITNESS_PORT: u16 = 11;
const RECORD_BYTES: usize = 4096;
const MAX_RECORDS: u8 = 200;
const PERIOD: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Method {
    /// Append, and call fsync
    Fsync,
    /// Write into a file of zeros, and call fdatasync
    Fdatasync,
    /// Append with O_SYNC
    Sync,
    /// Write into a file of zeros with O_DIRECT and O_DSYNC
    Direct,
    /// Write a new file, and rename it over the last
    Rename,
    /// Append and hope. This one is wrong
    Careless,
}

/// A record is the number of the one that was acknowledged before it, and then its own, many times.
#[derive(Clone, Copy)]
struct Record {
    previous: u8,
    number: u8,
}

impl Record {
    /// They are aligned for direct I/O.
    fn to_bytes(self) -> io::Result<MmapMut> {
        let mut bytes = MmapMut::map_anon(RECORD_BYTES)?;
        bytes.fill(self.number);
        bytes[0] = self.previous;
        Ok(bytes)
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&previous, rest) = bytes.split_first()?;
        let number = *rest.first()?;
        let is_whole = bytes.len() == RECORD_BYTES && rest.iter().all(|&byte| byte == number);
        (is_whole && previous < number).then_some(Self { previous, number })
    }
}

struct Store {
    method: Method,
    folder: PathBuf,
    file: PathBuf,
}

impl Store {
    fn replace(&self, bytes: &[u8]) -> io::Result<()> {
        let new = self.file.with_extension("new");
        fs::remove_file(&new).ok();
        let file = File::create_new(&new)?;
        file.write_all_at(bytes, 0)?;
        file.sync_all()?;
        fs::rename(new, &self.file)?;
        File::open(&self.folder)?.sync_all()
    }

    /// The records that are whole, by their numbers. Makes the file if there is none.
    fn recover(&self) -> io::Result<BTreeMap<u8, Record>> {
        let bytes = match fs::read(&self.file) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let is_filled = matches!(self.method, Method::Fdatasync | Method::Direct);
                let records = if is_filled { MAX_RECORDS.into() } else { 0 };
                self.replace(&vec![0; RECORD_BYTES * records])?;
                Vec::new()
            }
            bytes => bytes?,
        };
        // An earlier try may have renamed the file, and then failed.
        File::open(&self.folder)?.sync_all()?;
        let records = bytes.chunks(RECORD_BYTES).filter_map(Record::from_bytes);
        Ok(records.map(|record| (record.number, record)).collect())
    }

    fn write(&self, record: Record) -> io::Result<()> {
        let bytes = record.to_bytes()?;
        let flags = match self.method {
            Method::Rename => return self.replace(&bytes),
            Method::Sync => libc::O_SYNC,
            Method::Direct => libc::O_DIRECT | libc::O_DSYNC,
            _ => 0,
        };
        let mut options = File::options();
        let file = options.write(true).custom_flags(flags).open(&self.file)?;
        file.write_all_at(&bytes, u64::from(record.number - 1) * RECORD_BYTES as u64)?;
        match self.method {
            Method::Fsync => file.sync_all(),
            Method::Fdatasync => file.sync_data(),
            _ => Ok(()),
        }
    }

    fn first_lost(&self, records: &BTreeMap<u8, Record>, acknowledged: u8) -> Option<u8> {
        if self.method == Method::Rename {
            let current = records.keys().next().copied().unwrap_or(0);
            return (current < acknowledged).then_some(acknowledged);
        }
        let mut number = acknowledged;
        while let Some(record) = records.get(&number) {
            number = record.previous;
        }
        (number > 0).then_some(number)
    }
}

/// A datagram is a number and a program's name. The answer to 0 is that program's greatest so far.
pub fn witness() -> Result<()> {
    let (socket, mut buffer) = (bind(WITNESS_PORT)?, [0; 256]);
    let mut greatest = BTreeMap::<Vec<u8>, u8>::new();
    loop {
        let (length, sender) = socket.recv_from(&mut buffer)?;
        let known = greatest.entry(buffer[1..length].into()).or_default();
        *known = buffer[0].max(*known);
        if buffer[0] == 0 {
            socket.send_to(&[*known], sender).ok();
        }
    }
}

struct Witness {
    socket: UdpSocket,
    address: SocketAddr,
    name: String,
}

impl Witness {
    /// The network may lose it.
    fn tell(&self, number: u8) {
        let datagram = [&[number], self.name.as_bytes()].concat();
        self.socket.send_to(&datagram, self.address).ok();
    }

    fn last_acknowledged(&self) -> Result<u8> {
        self.socket.set_read_timeout(Some(PERIOD))?;
        let mut answer = [0];
        loop {
            self.tell(0);
            if self.socket.recv(&mut answer).is_ok() {
                return Ok(answer[0]);
            }
        }
    }
}

fn report(kind: &str, name: &str, condition: bool, details: &str) -> Result<()> {
    let words = [kind, name, &condition.to_string(), details];
    ensure!(Command::new("vt-assert").args(words).status()?.success());
    Ok(())
}

pub fn keep(method: Method, folder: &Path, witness: &str) -> Result<()> {
    let store = Store {
        method,
        folder: folder.into(),
        file: folder.join(format!("{method:?}")),
    };
    let witness = Witness {
        socket: bind(0)?,
        address: resolve(witness, WITNESS_PORT)?,
        name: format!("{} {method:?}", std::env::var("VT_NODE")?),
    };
    let records = loop {
        match store.recover() {
            Ok(records) => break records,
            Err(error) => println!("cannot start: {error}"),
        }
        sleep(PERIOD);
    };
    let mut previous = witness.last_acknowledged()?;
    let lost = store.first_lost(&records, previous);
    let kept = format!("{method:?} keeps what it has acknowledged");
    report("always", &kept, lost.is_none(), &format!("lost {lost:?}"))?;
    let tried = format!("{method:?} has records at a power cut");
    report("sometimes", &tried, previous > 0, "")?;

    let last = previous.max(records.keys().max().copied().unwrap_or(0));
    for number in (last..MAX_RECORDS).map(|last| last + 1) {
        match store.write(Record { previous, number }) {
            Ok(()) => {
                witness.tell(number);
                previous = number;
            }
            Err(error) => println!("record {number}: {error}"),
        }
        sleep(PERIOD);
        if method != Method::Careless {
            // A flush with nothing to write takes another way through the kernel.
            File::open(&store.file)
                .and_then(|file| file.sync_data())
                .ok();
        }
    }
    Ok(())
}
