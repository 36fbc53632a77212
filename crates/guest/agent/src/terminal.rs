//! The terminal of one `vtctl shell`.
//!
//! Dom0 lets the clocks go from each input until the agent says that the terminal waits for its user
//! again. Nothing signals that, so the agent looks: soon after any input or output, and then ever
//! less often.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::fstat;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::unistd::{Pid, write};
use vtsim_channel::read_tsc;
use vtsim_plan::Node;
use vtsim_protocol::agent::{FromAgent, ShellNews, Stream};
use vtsim_protocol::shell::{Input, Shell, ShellState};

use crate::dom0::Dom0;
use crate::foreground::{self, Waiting};
use crate::output::{Device, Output, open_terminal};
use crate::{ffi, processes, tools};

const SOONEST_LOOK: Duration = Duration::from_micros(100);
/// The next look comes after the time that the terminal has been quiet, divided by this.
const QUIET_DIVISOR: u32 = 4;
/// After each line, a program that also waits for the network gets this long for its answer.
const ANSWER_TIME: Duration = Duration::from_secs(1);
/// Ctrl-D.
const END_OF_FILE: u8 = 4;
/// Each ends one program, unless that ignores them.
const MAX_ENDS_OF_FILE: u8 = 20;

pub struct Terminal {
    pub number: u64,
    pub leader: Pid,
    master: Output,
    slave: OwnedFd,
    timer: TimerFd,
    /// The keys for which the terminal has had no room.
    keys: Vec<u8>,
    inputs: u64,
    /// As Dom0 knows it.
    state: ShellState,
    /// How many have been typed for the user, once the input has ended.
    ends_of_file: Option<u8>,
    last_activity: Instant,
    last_line: Instant,
}

impl Terminal {
    pub fn open(node: &Node, number: u64, shell: &Shell) -> Result<Self> {
        let (master, slave) = open_terminal()?;
        ffi::resize_terminal(master.as_fd(), shell.size)?;
        if let Some(tools) = &shell.tools {
            tools::offer(tools)?;
        }
        let mut terminal = Self {
            number,
            timer: TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?,
            master: Output::of(Stream::ExecStdout(number), Device::Terminal, master)?,
            leader: processes::start_shell(node, shell, &slave)?,
            slave,
            keys: Vec::new(),
            inputs: 0,
            state: ShellState::Computing,
            ends_of_file: None,
            last_activity: Instant::now(),
            last_line: Instant::now(),
        };
        terminal.note_activity()?;
        Ok(terminal)
    }

    /// The first is readable when [`Terminal::relay`] has work, and the second for [`Terminal::look`].
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.master.as_fd(), self.timer.as_fd()]
    }

    pub fn take(&mut self, input: Input) -> Result<()> {
        self.inputs += 1;
        self.state = ShellState::Computing;
        match input {
            Input::Keys(keys) => {
                if keys.iter().any(|key| b"\r\n".contains(key)) {
                    self.last_line = Instant::now();
                }
                self.keys.extend(keys);
            }
            Input::Resize(size) => ffi::resize_terminal(self.master.as_fd(), size)?,
            Input::End => self.ends_of_file = Some(0),
            Input::HangUp => self.hang_up(),
        }
        self.type_keys();
        self.note_activity()
    }

    /// Returns whether there was any output.
    pub fn relay(&mut self, dom0: &mut Dom0) -> Result<bool> {
        let bytes = self.master.read()?;
        if bytes.is_empty() {
            return Ok(false);
        }
        let (stream, tsc) = (self.master.stream, read_tsc());
        dom0.send(&FromAgent::Output { stream, tsc, bytes })?;
        self.note_activity().map(|()| true)
    }

    pub fn look(&mut self, dom0: &mut Dom0) -> Result<()> {
        self.timer.unset()?;
        if self.type_keys() {
            return self.note_activity();
        }
        let state = self.find_state()?;
        if (self.state, state) == (ShellState::Sleeping, ShellState::Computing) {
            self.last_activity = Instant::now();
        }
        if state != ShellState::AwaitingInput {
            self.tell(dom0, state)?;
            return self.look_in(self.last_activity.elapsed() / QUIET_DIVISOR);
        }
        // The prompt must reach the user before the clocks stop.
        if self.relay(dom0)? {
            return Ok(());
        }
        match &mut self.ends_of_file {
            None => return self.tell(dom0, state),
            Some(MAX_ENDS_OF_FILE) => self.hang_up(),
            Some(count) => {
                *count += 1;
                self.keys.push(END_OF_FILE);
            }
        }
        self.note_activity()
    }

    fn tell(&mut self, dom0: &mut Dom0, state: ShellState) -> Result<()> {
        if std::mem::replace(&mut self.state, state) == state {
            return Ok(());
        }
        dom0.send(&FromAgent::Shell(ShellNews {
            number: self.number,
            inputs: self.inputs,
            state,
        }))
    }

    fn find_state(&self) -> Result<ShellState> {
        // This also makes the kernel hand over the keys that it has so far only queued.
        let mut slave = [PollFd::new(self.slave.as_fd(), PollFlags::POLLIN)];
        let has_keys = poll(&mut slave, PollTimeout::ZERO) != Ok(0);
        let device = fstat(&self.slave)?.st_rdev;
        let waiting = foreground::waiting(self.master.as_fd(), device);
        Ok(state_of(waiting, has_keys, self.last_line.elapsed()))
    }

    /// Returns whether the terminal took any.
    fn type_keys(&mut self) -> bool {
        let count = write(&self.master, &self.keys).unwrap_or(0);
        self.keys.drain(..count);
        count > 0
    }

    /// When the leader ends, the kernel sends SIGHUP to the programs in the foreground.
    fn hang_up(&self) {
        kill(self.leader, Signal::SIGKILL).ok();
    }

    fn note_activity(&mut self) -> Result<()> {
        self.last_activity = Instant::now();
        self.look_in(SOONEST_LOOK)
    }

    fn look_in(&self, delay: Duration) -> Result<()> {
        if self.state != ShellState::AwaitingInput {
            let expiration = Expiration::OneShot(delay.max(SOONEST_LOOK).into());
            self.timer.set(expiration, TimerSetTimeFlags::empty())?;
        }
        Ok(())
    }
}

/// The terminal `has_keys` if its programs have yet to read some. `since_line` is the time since the
/// user last ended a line.
fn state_of(waiting: Waiting, has_keys: bool, since_line: Duration) -> ShellState {
    match waiting {
        Waiting::Not => ShellState::Computing,
        Waiting::ForKeysOrNetwork if since_line < ANSWER_TIME => ShellState::Sleeping,
        Waiting::ForKeys | Waiting::ForKeysOrNetwork if !has_keys => ShellState::AwaitingInput,
        _ => ShellState::Sleeping,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clocks_stop_only_when_nothing_but_the_user_can_come_next() {
        use ShellState::{AwaitingInput, Computing, Sleeping};
        for (waiting, has_keys, since_line, state) in [
            (Waiting::ForKeys, false, Duration::ZERO, AwaitingInput),
            (Waiting::ForKeys, true, ANSWER_TIME, Sleeping),
            (Waiting::ForKeysOrNetwork, false, ANSWER_TIME / 2, Sleeping),
            (Waiting::ForKeysOrNetwork, false, ANSWER_TIME, AwaitingInput),
            (Waiting::ForOthers, false, ANSWER_TIME, Sleeping),
            (Waiting::Not, false, ANSWER_TIME, Computing),
        ] {
            assert_eq!(
                state_of(waiting, has_keys, since_line),
                state,
                "{waiting:?}"
            );
        }
    }
}
