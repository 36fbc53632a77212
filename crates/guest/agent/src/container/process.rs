//! Three commands that each start a process, pass signals on to it, and end with its status.
//!
//! `vt-container` makes it process 1 of new namespaces, as `docker run` does. `vt-exec` puts it in
//! those, as `docker exec` does. `vt-init` only reaps orphans, as Docker's `--init` does.
//!
//! They are the agent with the set-user-ID bit, since the node's `user` may make no namespaces.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getuid, setgid, setsid, setuid};
use vtsim_plan::{CONTAINER, EXEC, INIT, PROJECT_VARIABLE, STOP_SIGNAL_VARIABLE, signal_number};

use super::stopping;
use crate::ffi;
use crate::seeding::LAST_PID;
use crate::services::CGROUP_ROOT;

/// Has the id of the newest container's process 1, as the node sees it.
const PID_FILE: &str = "/.vtsim/container.pid";
/// Linux gives the first PID namespace this inode.
const NODES_NAMESPACE: u64 = 0xefff_fffc;

/// `name` is one of the three. The program's arguments are the command, and `vt-exec` takes `--root`.
pub fn main(name: &str) -> Result<ExitCode> {
    let mut words = Vec::from_iter(env::args_os().skip(1));
    if name == EXEC && words.first().is_some_and(|word| word == "--root") {
        words.remove(0);
        setuid(0.into()).and_then(|()| setgid(0.into()))?;
    }
    let [program, arguments @ ..] = &words[..] else {
        bail!("usage: {name} COMMAND…");
    };
    let mut command = Command::new(program);
    command.args(arguments).env_clear().envs(environment()?);
    // Its child may end, or be told to stop, at any time from here on.
    SigSet::all().thread_block()?;
    let ended = match name {
        INIT => run_under_init(command),
        CONTAINER if !is_contained("self") => run_as_process_1(command),
        EXEC if let Some(leader) = running_container() => run_beside(command, leader),
        _ => setuid(getuid()).map_err(Into::into).and_then(|()| {
            SigSet::empty().thread_set_mask()?;
            Err(command.exec())
        }),
    };
    Ok(ExitCode::from(ended.unwrap_or_else(|error| {
        eprintln!("{name}: {}: {error}", program.display());
        // As a shell has it.
        126 + u8::from(error.kind() == ErrorKind::NotFound)
    })))
}

/// As it was given, but for our own settings. The C library hides variables such as `LD_PRELOAD` from a set-user-ID program.
fn environment() -> io::Result<Vec<(OsString, OsString)>> {
    let variable = |entry: &[u8]| {
        let equals = entry.iter().position(|&byte| byte == b'=')?;
        let [name, value] = [&entry[..equals], &entry[equals + 1..]].map(OsStr::from_bytes);
        (name != STOP_SIGNAL_VARIABLE && name != PROJECT_VARIABLE)
            .then(|| (name.into(), value.into()))
    };
    let entries = fs::read("/proc/self/environ")?;
    Ok(entries
        .split(|&byte| byte == 0)
        .filter_map(variable)
        .collect())
}

/// Whether the process of this name in /proc is in a PID namespace other than the node's.
pub fn is_contained(process: &str) -> bool {
    namespace_of(process).is_some_and(|inode| inode != NODES_NAMESPACE)
}

pub fn namespace_of(process: &str) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{process}/ns/pid")).ok()?.ino())
}

/// None for a caller that is in a container already.
fn running_container() -> Option<String> {
    let leader = fs::read_to_string(PID_FILE).ok()?;
    (!is_contained("self") && is_contained(&leader)).then_some(leader)
}

fn run_as_process_1(mut command: Command) -> io::Result<u8> {
    let stop_signal = env::var(STOP_SIGNAL_VARIABLE).ok();
    let stop_signal = stop_signal.and_then(|name| signal_number(&name));
    // A user's kernel may have no cgroups.
    let cgroup = format!("{CGROUP_ROOT}/vtsim.container{}", Pid::this());
    let members = fs::create_dir(&cgroup).map(|()| format!("{cgroup}/cgroup.procs"));
    let last_pid = fs::read(LAST_PID).unwrap_or_default();
    unshare(CloneFlags::CLONE_NEWPID)?;
    ffi::before_exec(&mut command, move || {
        setsid()?;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount_afresh("proc", "/proc")?;
        // The ids of its children follow the seed, as in any node.
        fs::write(LAST_PID, &last_pid).ok();
        if let Ok(members) = &members {
            fs::write(members, "0")?;
            unshare(CloneFlags::CLONE_NEWCGROUP)?;
            mount_afresh("cgroup2", CGROUP_ROOT)?;
        }
        Ok(())
    });
    let status = start(command).and_then(|leader| {
        fs::write(PID_FILE, leader.to_string())?;
        follow(leader, Some(stop_signal.unwrap_or(libc::SIGTERM)))
    });
    fs::remove_dir(cgroup).ok();
    status
}

fn run_under_init(command: Command) -> io::Result<u8> {
    // So that the user may write to /proc/1/fd/1.
    setuid(getuid())?;
    prctl::set_dumpable(true)?;
    follow(start(command)?, None)
}

fn mount_afresh(kind: &str, path: &str) -> nix::Result<()> {
    umount2(path, MntFlags::MNT_DETACH)?;
    mount(Some(kind), path, Some(kind), MsFlags::empty(), None::<&str>)
}

fn run_beside(mut command: Command, leader: String) -> io::Result<u8> {
    let open = |kind: &str| File::open(format!("/proc/{leader}/ns/{kind}"));
    let (mounts, cgroups, folder) = (open("mnt")?, open("cgroup"), env::current_dir()?);
    // systemd moves itself to a cgroup further down, and then allows no process in the first.
    let listing = fs::read_to_string(format!("/proc/{leader}/cgroup")).unwrap_or_default();
    let cgroup = listing.lines().find_map(|line| line.strip_prefix("0::"));
    let members = cgroup.map(|path| format!("{CGROUP_ROOT}{path}/cgroup.procs"));
    setns(open("pid")?, CloneFlags::CLONE_NEWPID)?;
    ffi::before_exec(&mut command, move || {
        if let (Some(members), Ok(cgroups)) = (&members, &cgroups) {
            fs::write(members, "0").ok();
            setns(cgroups, CloneFlags::CLONE_NEWCGROUP)?;
        }
        setns(&mounts, CloneFlags::CLONE_NEWNS)?;
        // The container may have mounted something over it.
        env::set_current_dir(&folder).ok();
        Ok(())
    });
    follow(start(command)?, None)
}

/// The child has the caller's own user, and does not outlive this process.
fn start(mut command: Command) -> io::Result<Pid> {
    ffi::before_exec(&mut command, || {
        setuid(getuid())?;
        Ok(prctl::set_pdeathsig(Signal::SIGKILL)?)
    });
    ffi::restore_defaults(&mut command);
    Ok(Pid::from_raw(command.spawn()?.id().cast_signed()))
}

/// Returns the child's status. If it is a process 1, it gets its `stop_signal` in place of SIGTERM.
fn follow(child: Pid, stop_signal: Option<i32>) -> io::Result<u8> {
    let signals = SignalFd::with_flags(&SigSet::all(), SfdFlags::SFD_CLOEXEC)?;
    let mut has_ended_it = false;
    loop {
        while let Some((pid, status)) = ffi::next_zombie()? {
            waitpid(pid, None).ok();
            if pid == child {
                const TERMINATED: u8 = 128 + Signal::SIGTERM as u8;
                return Ok(if has_ended_it { TERMINATED } else { status });
            }
        }
        let signal = signals.read_signal()?.map(|it| it.ssi_signo.cast_signed());
        match (signal, stop_signal) {
            (None | Some(libc::SIGCHLD), _) => {}
            (Some(libc::SIGTERM), Some(signal)) if !stopping::heeds(child, signal) => {
                stopping::end_all_with(child);
                has_ended_it = true;
            }
            (Some(libc::SIGTERM), Some(signal)) | (Some(signal), _) => ffi::signal(child, signal),
        }
    }
}
