//! The short way through a run's hot loop, for a Dom0 that has nothing else to do.
//!
//! Under emulation a system call costs as much as a trip through the bridge. tokio's edge-triggered
//! waits need one more for each source, to see that it is empty, so this waits for levels instead.

use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::{Phase, Run};

/// On Dom0's clock. Commands and reports wait for its end.
const LENGTH: Duration = Duration::from_millis(10);
const FRAME: u64 = 0;
const EVENT: u64 = 1;
const END: u64 = 2;

pub struct Sprint {
    sources: Epoll,
    end: TimerFd,
}

impl Run<'_> {
    pub(super) fn prepare_sprint(&self) -> Result<Sprint> {
        let sources = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let end = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        let readable = |source| EpollEvent::new(EpollFlags::EPOLLIN, source);
        sources.add(&self.traffic.queues.watch, readable(FRAME))?;
        sources.add(&self.events, readable(EVENT))?;
        sources.add(&end, readable(END))?;
        Ok(Sprint { sources, end })
    }

    pub(super) fn sprint(&mut self, sprint: &Sprint) -> Result<()> {
        sprint.end.set(
            Expiration::OneShot(LENGTH.into()),
            TimerSetTimeFlags::empty(),
        )?;
        let mut ready = [EpollEvent::empty(); 3];
        while matches!(self.phase, Phase::Running) && !self.awaits_grant() {
            let count = match sprint.sources.wait(&mut ready, EpollTimeout::NONE) {
                Err(Errno::EINTR) => 0,
                result => result?,
            };
            match ready[..count].iter().map(EpollEvent::data).min() {
                Some(FRAME) => self.traffic.admit_one()?,
                Some(EVENT) => drop(self.take_some_events()?),
                _ => {}
            }
            if ready[..count].iter().any(|source| source.data() == END) {
                break;
            }
        }
        Ok(())
    }
}
