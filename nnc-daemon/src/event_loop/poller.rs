//! A cheaper way than tokio's to wait for frames and event channels, used while frames flow.
//!
//! Under emulation a system call costs as much as a trip through the bridge. tokio's waits are
//! edge-triggered, so each source needs one more read to see that it is empty. This epoll is
//! level-triggered. It blocks the whole thread, so it stays on for a short period at a time.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// On Dom0's clock. Commands and reports wait for its end.
const PERIOD: Duration = Duration::from_millis(10);

/// The sources' tokens in the epoll.
const FRAME: u64 = 0;
const EVENT: u64 = 1;
const END: u64 = 2;

pub enum Ready {
    Frame,
    Event,
}

#[derive(PartialEq)]
enum State {
    Off,
    On,
    Expired,
}

pub struct Poller {
    epoll: Epoll,
    timer: TimerFd,
    state: State,
}

impl Poller {
    /// A period ends early if `urgent` is readable.
    pub fn new(frames: BorrowedFd, events: BorrowedFd, urgent: Option<BorrowedFd>) -> Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        let readable = |token| EpollEvent::new(EpollFlags::EPOLLIN, token);
        epoll.add(frames, readable(FRAME))?;
        epoll.add(events, readable(EVENT))?;
        epoll.add(&timer, readable(END))?;
        if let Some(urgent) = urgent {
            epoll.add(urgent, readable(END))?;
        }
        Ok(Self {
            epoll,
            timer,
            state: State::Off,
        })
    }

    pub fn start(&mut self) -> Result<()> {
        let period = Expiration::OneShot(PERIOD.into());
        self.timer.set(period, TimerSetTimeFlags::empty())?;
        self.state = State::On;
        Ok(())
    }

    pub fn stop(&mut self) {
        self.state = State::Off;
    }

    pub fn is_on(&self) -> bool {
        self.state != State::Off
    }

    /// Blocks until a source is ready, and prefers frames. None once the period is over.
    pub fn wait(&mut self) -> Result<Option<Ready>> {
        let mut events = [EpollEvent::empty(); 4];
        while self.state == State::On {
            let count = match self.epoll.wait(&mut events, EpollTimeout::NONE) {
                Err(Errno::EINTR) => 0,
                result => result?,
            };
            let is_ready = |token| events[..count].iter().any(|event| event.data() == token);
            if is_ready(END) {
                self.state = State::Expired;
            }
            if is_ready(FRAME) {
                return Ok(Some(Ready::Frame));
            }
            if is_ready(EVENT) {
                return Ok(Some(Ready::Event));
            }
        }
        Ok(None)
    }
}
