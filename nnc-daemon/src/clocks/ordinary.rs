//! Answers NSX's control call from Dom0's own clock, which is every node's too and never waits.
//!
//! A frame is stamped when the daemon sees it, and is as late as Dom0 and the scheduler make it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nsx_abi::control::{Call, DomainReading, DomainState, NSX_NO_DOMAIN, Op, TimelineReading};
use nsx_abi::{Span, VirtualTime};
use vtsim_libxc::{DomainId, Xen};

use super::control::Clocks;
use crate::watch::Watch;

/// Credit's time slice until time 0. A booting vCPU often spins for a whole one, waiting for a sibling.
const BOOT_SLICE_MS: u32 = 1;

struct Member {
    state: DomainState,
    due: VirtualTime,
    /// Xen's count of its CPU time when it had booted.
    boot_cpu: Span,
    /// Its clock is reported as this while it does not run.
    last_seen: VirtualTime,
}

#[derive(Default)]
struct State {
    /// Time 0 on Dom0's monotonic clock, once it has been chosen.
    zero: Option<Duration>,
    timeline: TimelineReading,
    members: BTreeMap<u32, Member>,
    dues: BTreeSet<(VirtualTime, u32)>,
}

pub struct Ordinary {
    pub xen: Xen,
    /// Under Credit, the run's own time slice.
    slice_ms: Option<u32>,
    /// Set for the first due time, or the limit.
    timer: TimerFd,
    timer_watch: Watch,
    state: RefCell<State>,
}

fn monotonic() -> Result<Duration> {
    Ok(nix::time::ClockId::CLOCK_MONOTONIC.now()?.into())
}

impl Ordinary {
    pub fn new(xen: Xen) -> Result<Self> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?;
        Ok(Self {
            slice_ms: xen.replace_credit_slice(BOOT_SLICE_MS)?,
            xen,
            timer_watch: Watch::new(&timer)?,
            timer,
            state: RefCell::default(),
        })
    }

    pub fn set_time_zero(&self, from_now: Span) -> Result<()> {
        if let Some(millis) = self.slice_ms {
            self.xen.replace_credit_slice(millis)?;
        }
        self.state.borrow_mut().zero =
            Some(monotonic()? + Duration::from_nanos(from_now.as_nanos()));
        Ok(())
    }

    /// Waits until NSX would alert Dom0.
    pub async fn alarm(&self) -> Result<()> {
        Ok(self.timer_watch.readable().await?)
    }
}

impl Clocks for Ordinary {
    fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call> {
        let mut state = self.state.borrow_mut();
        let mut call = Call::new(op, domain.0, value);
        let since_zero = monotonic()?.checked_sub(state.zero.unwrap_or(Duration::MAX));
        let now = since_zero
            .map(|span| span.as_nanos().try_into().map(VirtualTime::from_nanos))
            .transpose()?;
        let timeline = &mut state.timeline;
        timeline.sys_lvt = now
            .unwrap_or_default()
            .min(timeline.limit)
            .max(timeline.sys_lvt);
        match op {
            Op::SetLimit => timeline.limit = VirtualTime::from_nanos(value),
            Op::Pause => timeline.limit = timeline.sys_lvt,
            _ if domain.0 == NSX_NO_DOMAIN => {}
            _ => call.reading = state.steer(&self.xen, op, domain, value, now)?,
        }
        call.timeline = state.timeline;
        if let (Some(zero), Op::SetLimit | Op::SetDue) = (state.zero, op) {
            let due = state
                .dues
                .first()
                .map_or(VirtualTime::NEVER, |first| first.0);
            let at = zero + Duration::from_nanos(due.min(state.timeline.limit).as_nanos());
            self.timer.set(
                Expiration::OneShot(at.into()),
                TimerSetTimeFlags::TFD_TIMER_ABSTIME,
            )?;
        }
        Ok(call)
    }
}

impl State {
    fn steer(
        &mut self,
        xen: &Xen,
        op: Op,
        domain: DomainId,
        value: u64,
        now: Option<VirtualTime>,
    ) -> Result<DomainReading> {
        if op == Op::Attach {
            let member = Member {
                state: DomainState::Booting,
                due: VirtualTime::NEVER,
                boot_cpu: Span::ZERO,
                last_seen: VirtualTime::ZERO,
            };
            self.members.insert(domain.0, member);
        }
        let member = self
            .members
            .get_mut(&domain.0)
            .context("the domain is not a node")?;
        let usage = xen.usage(domain)?;
        if member.state == DomainState::Joined {
            member.last_seen = now.unwrap_or_default();
        }
        match op {
            Op::Read | Op::Attach | Op::SetLookahead | Op::SetDilation | Op::SetSeed => {}
            Op::Join => {
                member.state = DomainState::Joined;
                member.boot_cpu = usage.cpu;
            }
            Op::Withdraw => member.state = DomainState::Booting,
            Op::SetDue => {
                self.dues.remove(&(member.due, domain.0));
                member.due = VirtualTime::from_nanos(value);
                self.dues.insert((member.due, domain.0));
            }
            Op::Freeze | Op::Halt => {
                xen.pause(domain)?;
                member.state = if op == Op::Halt {
                    DomainState::Halted
                } else {
                    DomainState::Frozen
                };
            }
            Op::Thaw => {
                xen.unpause(domain)?;
                member.state = DomainState::Joined;
            }
            _ => bail!("{op:?} needs virtual time"),
        }
        if usage.is_shut_down {
            member.state = DomainState::Halted;
        }
        Ok(DomainReading {
            state: member.state as u32,
            held: 1,
            lvt: member.last_seen,
            vcpu_lvt: member.last_seen,
            // What is sent before time 0 does not count.
            stamp: now.unwrap_or(VirtualTime::NEVER),
            cpu: usage.cpu.less(member.boot_cpu),
        })
    }
}
