//! Brings the core files of the node's programs to vtctl.
//!
//! The kernel pipes each to `vt-core`, which passes it through process 1. So it takes none of the
//! node's memory, and has left before anyone hears of the crash.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread;

use anyhow::{Result, bail};
use nix::sys::signal::SigSet;
use nix::unistd::{setgid, setuid};
use vtsim_protocol::agent::{FromAgent, MAX_REPORT_BYTES};
use vtsim_protocol::cores::{CorePiece, MAX_CORES_PER_NODE};
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::modules::MODPROBE;

use crate::dom0::Sender;

/// The agent under the name by which it is [`take_core`].
pub const HELPER: &str = "/.vtsim/vt-core";
const SOCKET: &str = "/.vtsim/cores.socket";
const PATTERN: &str = "/proc/sys/kernel/core_pattern";
/// As much as a pipe holds.
const PIECE_BYTES: usize = 64 << 10;
/// A pipe has no holes, so memory that was only reserved comes as zeros, and takes time.
const MAX_ZERO_BYTES: u64 = 8 << 30;

/// It does nothing if the kernel makes no cores, or `kernel_args` has said where they go.
pub fn serve(dom0: Arc<Sender>) -> Result<()> {
    if !fs::read_to_string(PATTERN).is_ok_and(|pattern| pattern == "core\n") {
        return Ok(());
    }
    let listener = UnixListener::bind(SOCKET)?;
    fs::set_permissions(SOCKET, Permissions::from_mode(0o600))?;
    symlink(MODPROBE, HELPER)?;
    fs::write(PATTERN, format!("|{HELPER} %P %s %c %u %g %e"))?;
    // With any limit, the kernel lets the process end only after the helper.
    fs::write("/proc/sys/kernel/core_pipe_limit", "64")?;
    // Servers change their user, after which they would leave none.
    fs::write("/proc/sys/fs/suid_dumpable", "2")?;
    thread::Builder::new().spawn(move || {
        for helper in listener.incoming().flatten().take(MAX_CORES_PER_NODE) {
            // A helper may be killed at any point.
            pass_on(helper, &dom0).ok();
        }
    })?;
    Ok(())
}

fn pass_on(mut helper: UnixStream, dom0: &Sender) -> Result<()> {
    let mut decoder = Decoder::with_limit(MAX_REPORT_BYTES);
    let mut bytes = vec![0; PIECE_BYTES];
    while let length @ 1.. = helper.read(&mut bytes)? {
        decoder.push(&bytes[..length]);
        while let Some(piece) = decoder.pop()? {
            dom0.send(&FromAgent::Core(piece))?;
        }
    }
    Ok(())
}

/// The kernel calls it, with the core as its input. A process that has asked for a core with
/// `ulimit -c` also gets one in its own folder, as on any machine.
pub fn take_core(arguments: &[String]) -> Result<()> {
    let [pid, signal, limit, uid, gid, program @ ..] = arguments else {
        bail!("only the kernel calls this");
    };
    // The end of the run must not cut it short.
    SigSet::all().thread_block()?;
    let mut copies = Copies {
        agent: UnixStream::connect(SOCKET).ok(),
        own: None,
        own_limit: limit.parse()?,
    };
    if copies.own_limit > 0 {
        copies.own = create_own(pid, uid, gid).ok();
    }
    copies.add(&CorePiece::Begin {
        program: program.join(" "),
        pid: pid.parse()?,
        signal: signal.parse()?,
    });
    cut_up(io::stdin().lock(), |piece| copies.add(piece))?;
    if let Some(mut agent) = copies.agent {
        agent.shutdown(Shutdown::Write)?;
        // Process 1 closes its end once all has left the node.
        agent.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}

fn create_own(pid: &str, uid: &str, gid: &str) -> Result<File> {
    std::env::set_current_dir(format!("/proc/{pid}/cwd"))?;
    setgid(gid.parse::<u32>()?.into())?;
    setuid(uid.parse::<u32>()?.into())?;
    fs::remove_file("core").ok();
    let mut options = File::options();
    Ok(options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open("core")?)
}

/// Where a core goes. Each is given up at its first error.
struct Copies {
    agent: Option<UnixStream>,
    own: Option<File>,
    own_limit: u64,
}

impl Copies {
    /// Returns whether any copy wants more.
    fn add(&mut self, piece: &CorePiece) -> bool {
        let send = |mut agent: &UnixStream| -> Result<()> {
            let mut bytes = Vec::new();
            encode(piece, &mut bytes)?;
            Ok(agent.write_all(&bytes)?)
        };
        let write = |file: &File| match *piece {
            CorePiece::Bytes { offset, ref bytes } if offset < self.own_limit => {
                file.write_all_at(bytes, offset)
            }
            CorePiece::End { length } => file.set_len(length.min(self.own_limit)),
            _ => Ok(()),
        };
        self.agent.take_if(|agent| send(agent).is_err());
        self.own.take_if(|file| write(file).is_err());
        self.agent.is_some() || self.own.is_some()
    }
}

/// Gives `add` the pieces that are not all zeros, for as long as it returns true.
fn cut_up(mut core: impl Read, mut add: impl FnMut(&CorePiece) -> bool) -> io::Result<()> {
    let (mut offset, mut zeros) = (0, 0);
    let mut bytes = Vec::with_capacity(PIECE_BYTES);
    while zeros < MAX_ZERO_BYTES {
        bytes.clear();
        let length = (&mut core)
            .take(PIECE_BYTES as u64)
            .read_to_end(&mut bytes)? as u64;
        if length == 0 {
            add(&CorePiece::End { length: offset });
            break;
        } else if bytes == [0; PIECE_BYTES] {
            zeros += length;
        } else if !add(&CorePiece::Bytes {
            offset,
            bytes: bytes.clone(),
        }) {
            break;
        }
        offset += length;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_become_holes_and_the_nodes_own_copy_keeps_its_limit() {
        let mut core = vec![0; 5 * PIECE_BYTES + 9];
        (core[3], core[3 * PIECE_BYTES]) = (1, 2);
        for limit in [core.len(), 3 * PIECE_BYTES + 1, 2] {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut copies = Copies {
                agent: None,
                own: Some(file.reopen().unwrap()),
                own_limit: limit as u64,
            };
            let mut pieces = 0;
            let add = |piece: &CorePiece| {
                pieces += 1;
                copies.add(piece)
            };
            cut_up(&core[..], add).unwrap();
            assert_eq!(pieces, 4, "two with data, the short last one, and the end");
            assert!(fs::read(file.path()).unwrap() == core[..limit]);
        }
    }
}
