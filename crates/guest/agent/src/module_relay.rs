//! Passes `modprobe`'s requests on to Dom0, and the modules back.
//!
//! Process 1 must itself do nothing that makes the kernel wait for a module.

use std::collections::VecDeque;
use std::fs;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::{Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use vtsim_protocol::agent::{FromAgent, MAX_REPORT_BYTES, ToAgent};
use vtsim_protocol::framing::encode;
use vtsim_protocol::modules::{MODPROBE, ModuleReply};

use crate::dom0::Dom0;
use crate::modprobe::{SOCKET, read_message};

/// Opening one of these loads its module, so they must be there before that. Each has its minor number.
const MISC_DEVICES: [(&str, &str, u64); 4] = [
    ("/dev", "fuse", 229),
    ("/dev", "loop-control", 237),
    ("/dev/mapper", "control", 236),
    ("/dev/net", "tun", 200),
];
const MISC_MAJOR: u64 = 10;

pub struct ModuleRelay {
    listener: UnixListener,
    /// Those that wait for Dom0's answer, oldest first.
    clients: VecDeque<UnixStream>,
}

impl ModuleRelay {
    pub fn open() -> Result<Self> {
        let listener = UnixListener::bind(SOCKET)?;
        for (folder, name, minor) in MISC_DEVICES {
            fs::create_dir_all(folder)?;
            let (path, mode) = (format!("{folder}/{name}"), Mode::S_IRUSR | Mode::S_IWUSR);
            // A driver that is built in has made its own.
            mknod(
                path.as_str(),
                SFlag::S_IFCHR,
                mode,
                makedev(MISC_MAJOR, minor),
            )
            .ok();
        }
        for path in ["/dev/fuse", "/dev/net/tun"] {
            // As udev and Docker have them.
            fs::set_permissions(path, PermissionsExt::from_mode(0o666))?;
        }
        // A kernel without modules has no such setting.
        fs::write("/proc/sys/kernel/modprobe", MODPROBE).ok();
        Ok(Self {
            listener,
            clients: VecDeque::new(),
        })
    }

    /// Call this when the descriptor is readable. A client that makes no sense is dropped.
    pub fn accept(&mut self, dom0: &mut Dom0) -> Result<()> {
        let (client, _) = self.listener.accept()?;
        if let Ok(request) = read_message(&mut (&client).take(MAX_REPORT_BYTES as u64 / 2)) {
            self.clients.push_back(client);
            dom0.send(&FromAgent::ModulesWanted(request))?;
        }
        Ok(())
    }

    pub fn answer(&mut self, reply: &ModuleReply) -> Result<()> {
        let mut bytes = Vec::new();
        encode(reply, &mut bytes)?;
        if let Some(mut client) = self.clients.pop_front() {
            // It may have been killed meanwhile.
            client.write_all(&bytes).ok();
        }
        Ok(())
    }

    /// Does `work`, which may need modules, in a thread, and serves those requests meanwhile.
    pub fn serve_during<T: Send>(
        &mut self,
        dom0: &mut Dom0,
        work: impl FnOnce() -> T + Send,
    ) -> Result<T> {
        let (ended, running) = std::io::pipe()?;
        std::thread::scope(|scope| {
            let worker = scope.spawn(move || {
                let _running = running;
                work()
            });
            self.serve_until(dom0, ended.as_fd())?;
            Ok(worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }

    fn serve_until(&mut self, dom0: &mut Dom0, ended: BorrowedFd) -> Result<()> {
        loop {
            let mut descriptors =
                [self.as_fd(), dom0.as_fd(), ended].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            poll(&mut descriptors, PollTimeout::NONE)?;
            let [has_client, has_news, has_ended] = descriptors.map(|fd| fd.any() != Some(false));
            if has_news {
                dom0.receive()?;
            }
            if has_client {
                self.accept(dom0)?;
            }
            while let Some(message) = dom0.next_message()? {
                let ToAgent::Modules(reply) = message else {
                    bail!("Dom0 spoke out of turn");
                };
                self.answer(&reply)?;
            }
            if has_ended && self.clients.is_empty() {
                return Ok(());
            }
        }
    }
}

impl AsFd for ModuleRelay {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}
