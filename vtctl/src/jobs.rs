//! `run --jobs`: the same command again, under `mpirun`.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use vtsim_rig::Builder;
use vtsim_runner::{BuildDisplay, end_with_parent};

use crate::exit::{Exit, Status};
use crate::signals::catch_interrupts;

/// Rank 0 needs a moment between SIGTERM and SIGKILL, to write its summary. Open MPI 5 ignores that
/// setting and `orte_execute_quiet`, but would refuse `--quiet`.
const MPIRUN: &str = "--allow-run-as-root --oversubscribe --bind-to none --mca orte_execute_quiet 1 \
    --mca odls_base_sigkill_timeout 2 --mca mpi_yield_when_idle 1 --mca pml ob1 --mca btl self,vader -n";

pub fn launch(count: u16) -> Result<(), Exit> {
    let interrupted = catch_interrupts()?;
    vtsim_rig::check_mpirun()?;
    // Built here once, so that the ranks find them in the cache.
    let builder = Builder::new(interrupted.clone(), &BuildDisplay);
    builder.parts()?;
    builder.relay()?;
    let failure =
        |error: std::io::Error| Exit::new(Status::RigFailed, format!("cannot run mpirun: {error}"));
    let mut mpirun = Command::new("mpirun");
    end_with_parent(&mut mpirun, Signal::SIGTERM);
    let mut mpirun = mpirun
        .args(MPIRUN.split(' '))
        .arg(count.to_string())
        .arg(env::current_exe().map_err(failure)?)
        .args(env::args_os().skip(1))
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()
        .map_err(failure)?;
    let mut was_interrupted = false;
    let status = loop {
        if let Some(status) = mpirun.try_wait().map_err(failure)? {
            break status;
        }
        if interrupted.load(Ordering::Relaxed) && !was_interrupted {
            was_interrupted = true;
            // mpirun passes SIGUSR1 on to the ranks, which take it as an interrupt by the user.
            kill(Pid::from_raw(mpirun.id().cast_signed()), Signal::SIGUSR1).ok();
        }
        std::thread::sleep(Duration::from_millis(20));
    };
    match status.code() {
        Some(0) => Ok(()),
        _ if was_interrupted => Err(Exit::silent(Status::Interrupted)),
        Some(1) => Err(Exit::silent(Status::Failed)),
        Some(2) => Err(Exit::silent(Status::BadInput)),
        Some(3) => Err(Exit::silent(Status::RigFailed)),
        _ => Err(Exit::new(
            Status::RigFailed,
            format!("a rank has died; mpirun ended with {status}"),
        )),
    }
}
