//! The two ways to the daemon: the host link into QEMU, and its socket in this Dom0.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use vtsim_plan::find_program;
use vtsim_protocol::daemon::{BootFiles, DOM0_SOCKET};
use vtsim_rig::Rig;

use super::Session;
use crate::error::RunError;
use crate::hostlink::{HostLink, Ring, WAIT_MILLIS};
use crate::qemu::{self, Files, INITRAMFS, LINK_FILE, Qemu};

const WAIT: Duration = Duration::from_millis(WAIT_MILLIS as u64);
/// The rig has hung once it has gone this long without progress.
const PATIENCE: Duration = Duration::from_secs(180);

pub fn reach_daemon() -> Result<UnixStream, RunError> {
    UnixStream::connect(DOM0_SOCKET).map_err(|error| {
        RunError::Failed(format!("--rig host needs root, vtsim's Xen and nnc-daemon, but none answers at {DOM0_SOCKET}: {error}"))
    })
}

impl Session<'_> {
    /// Call it after each wait. Returns why the rig is to be given up, if it is.
    fn check_on(&mut self, waiting_since: Instant) -> Result<Option<String>, RunError> {
        if self.options.interrupted.load(Ordering::Relaxed) {
            return Err(RunError::Interrupted);
        }
        // A stop of this process itself, by Ctrl-Z say, is not the rig's fault.
        self.stalled += waiting_since.elapsed().min(WAIT);
        Ok((self.stalled > PATIENCE).then(|| format!("no progress for {} s", PATIENCE.as_secs())))
    }

    pub(super) fn drive_qemu(
        &mut self,
        rig: &Rig,
        work: TempDir,
        mut boot_files: Vec<BootFiles>,
    ) -> Result<(), RunError> {
        if find_program(qemu::PROGRAM).is_none() {
            return Err(RunError::Failed(
                "QEMU is missing; run `sudo apt-get install qemu-system-x86`".into(),
            ));
        }
        rig.stage_dom0(
            &mut boot_files,
            &self.options.dom0,
            &work.path().join(INITRAMFS),
        )?;
        self.submit(boot_files)?;
        let (mut link, doorbell) = HostLink::create(&work.path().join(LINK_FILE))
            .map_err(RunError::io("make the host link"))?;
        let files = Files {
            rig,
            work: work.path(),
            log: &self.folder.rig_log(),
        };
        let mut qemu = Qemu::start(self.options.machine, self.plan, &files, doorbell)
            .map_err(RunError::io("start QEMU"))?;
        let mut work = Some(work);
        while !self.finished {
            let began = Instant::now();
            let ring = link.wait().map_err(RunError::io("hear the rig"))?;
            let cause = match (ring, self.check_on(began)?) {
                (Ring::Closed, _) => format!("QEMU ended ({})", qemu.wait()),
                (Ring::Silence, _) if qemu.has_crashed() => "Xen or Dom0 crashed".into(),
                (_, Some(cause)) => cause,
                (Ring::Silence, None) => continue,
                (Ring::Call(bytes), None) => {
                    // QEMU has loaded its files.
                    work.take();
                    self.take_call(&bytes)?;
                    link.answer(&mut self.outgoing)
                        .map_err(RunError::io("answer the rig"))?;
                    continue;
                }
            };
            let tail = qemu.console_tail();
            return Err(RunError::Failed(format!(
                "the rig failed: {cause}. The end of its console:\n{tail}"
            )));
        }
        Ok(())
    }

    /// The daemon ends the run and cleans up if the socket closes.
    pub(super) fn drive_host(
        &mut self,
        mut daemon: UnixStream,
        boot_files: Vec<BootFiles>,
    ) -> Result<(), RunError> {
        self.submit(boot_files)?;
        daemon
            .set_read_timeout(Some(WAIT))
            .map_err(RunError::io("wait for the daemon"))?;
        let mut buffer = vec![0; 1 << 20];
        while !self.finished {
            daemon
                .write_all(&std::mem::take(&mut self.outgoing))
                .map_err(RunError::io("reach the daemon"))?;
            let began = Instant::now();
            let cause = match (daemon.read(&mut buffer), self.check_on(began)?) {
                (_, Some(cause)) => cause,
                (Err(error), None)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                (Ok(0) | Err(_), None) => "nnc-daemon has died".into(),
                (Ok(count), None) => {
                    self.take_call(&buffer[..count])?;
                    continue;
                }
            };
            return Err(RunError::Failed(format!(
                "the rig failed: {cause}; see `journalctl -u nnc-daemon`"
            )));
        }
        Ok(())
    }
}
