//! Notices when the node has too little memory, from its kernel's log and counters.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::Result;
use vtsim_protocol::agent::Shortage;

/// The kernel refuses to read a record into less room than it needs.
const RECORD_BYTES: usize = 8192;
/// Priorities from this one on are those of what a program has written to the log.
const FIRST_USER_PRIORITY: u32 = 8;

/// Readable when the kernel has logged something.
pub struct KernelLog(File);

impl KernelLog {
    pub fn open() -> Result<Self> {
        let mut file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/kmsg")?;
        file.seek(SeekFrom::End(0))?;
        Ok(Self(file))
    }

    /// Those logged since the last call.
    pub fn shortages(&mut self) -> Result<Vec<Shortage>> {
        let (mut found, mut record) = (Vec::new(), [0; RECORD_BYTES]);
        loop {
            match self.0.read(&mut record) {
                Ok(0) => return Ok(found),
                Ok(length) => found.extend(in_record(&String::from_utf8_lossy(&record[..length]))),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(found),
                // Some records were overwritten before they were read.
                Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl AsFd for KernelLog {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A record is `PRIORITY,…;TEXT`. A kill within a cgroup's limit begins otherwise, and is left out.
fn in_record(record: &str) -> Option<Shortage> {
    let (header, text) = record.split_once(';')?;
    if header.split(',').next()?.parse::<u32>().ok()? >= FIRST_USER_PRIORITY {
        return None;
    }
    let between = |start, end| Some(text.split_once(start)?.1.split_once(end)?.0.to_owned());
    let is_of_the_node = text.starts_with("Out of memory") || text.starts_with("Killed process");
    if is_of_the_node && let Some((_, victim)) = text.split_once("Killed process ") {
        let name = victim.split_once('(')?.1.split_once(") total-vm")?.0;
        Some(Shortage::OomKill(name.into()))
    } else if text.starts_with("__vm_enough_memory: ") {
        let bytes = between("bytes: ", " ").and_then(|bytes| bytes.parse().ok());
        Some(Shortage::Refusal(
            between("comm: ", ", ")?,
            bytes.unwrap_or(0),
        ))
    } else {
        let (program, _) = text.split_once(": page allocation failure")?;
        Some(Shortage::Refusal(program.into(), 0))
    }
}

/// Those that the sockets have had since the node booted. The kernel logs none of them.
pub fn of_sockets() -> Vec<Shortage> {
    let read = |name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default();
    let pressures = in_table(&read("netstat"), "TcpExt:", "TCPMemoryPressures");
    let drops = in_table(&read("snmp"), "Udp:", "MemErrors").unwrap_or(0)
        + in_list(&read("snmp6"), "Udp6MemErrors").unwrap_or(0);
    let tcp = (pressures > Some(0)).then_some(Shortage::TcpPressure);
    let udp = (drops > 0).then_some(Shortage::UdpDrops(drops));
    tcp.into_iter().chain(udp).collect()
}

/// Each protocol has a line of names, and then one of counts.
fn in_table(table: &str, protocol: &str, counter: &str) -> Option<u64> {
    let mut lines = table.lines().filter(|line| line.starts_with(protocol));
    let column = lines.next()?.split(' ').position(|name| name == counter)?;
    lines.next()?.split(' ').nth(column)?.parse().ok()
}

fn in_list(list: &str, counter: &str) -> Option<u64> {
    let count = list.lines().find_map(|line| line.strip_prefix(counter))?;
    count.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_kernels_own_word_on_the_nodes_memory_counts() {
        let kill = |name: &str| Some(Shortage::OomKill(name.into()));
        let refusal = |name: &str, bytes| Some(Shortage::Refusal(name.into(), bytes));
        for (record, shortage) in [
            (
                "3,9,1,-;Out of memory: Killed process 45 (a (b)) total-vm:9kB",
                kill("a (b)"),
            ),
            ("3,9,1,-;Killed process 45 (old) total-vm:9kB", kill("old")),
            (
                "3,9,1,-;Out of memory: Kill process 45 (old) score 9 or sacrifice child",
                None,
            ),
            (
                "3,9,1,-;Memory cgroup out of memory: Killed process 45 (a) total-vm:9kB",
                None,
            ),
            (
                "12,9,1,-;Out of memory: Killed process 45 (a) total-vm:9kB",
                None,
            ),
            (
                "4,9,1,-;__vm_enough_memory: pid: 45, comm: dd, no enough memory",
                refusal("dd", 0),
            ),
            (
                "4,9,1,-;__vm_enough_memory: pid: 45, comm: java, bytes: 4096 not enough memory",
                refusal("java", 4096),
            ),
            (
                "4,9,1,-;ip: page allocation failure: order:4",
                refusal("ip", 0),
            ),
        ] {
            assert_eq!(in_record(record), shortage, "{record}");
        }
    }

    #[test]
    fn a_counter_is_read_from_its_own_protocol_and_column() {
        let table = "UdpLite: MemErrors\nUdpLite: 1\nUdp: InErrors MemErrors\nUdp: 2 3\n";
        assert_eq!(in_table(table, "Udp:", "MemErrors"), Some(3));
        assert_eq!(in_table(table, "Udp:", "Errors"), None);
        let list = "UdpLite6MemErrors  \t4\nUdp6MemErrors      \t5\n";
        assert_eq!(in_list(list, "Udp6MemErrors"), Some(5));
    }
}
