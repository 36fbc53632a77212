//! Answers Dom0's control call. Everything is checked before anything changes.

use nsx_abi::control::{
    Call, DomainReading, DomainState, Fault, MAX_NANOS, NSX_ABI_VERSION, NSX_NO_DOMAIN, Op, Policy,
    TICKS, TimelineReading,
};
use nsx_abi::{Dilation, GuestTime, Span, VirtualTime};

use crate::domain::{Anchor, Mode};
use crate::policy::pull_up;
use crate::scheduler::Scheduler;
use crate::slots::DomainSlot;
use crate::vcpu::Timer;

fn ensure(condition: bool, fault: Fault) -> Result<(), Fault> {
    condition.then_some(()).ok_or(fault)
}

fn finite(nanos: u64) -> Result<u64, Fault> {
    ensure(nanos <= MAX_NANOS, Fault::OutOfRange).map(|()| nanos)
}

fn finite_or_never(nanos: u64) -> Result<u64, Fault> {
    if nanos == u64::MAX {
        Ok(nanos)
    } else {
        finite(nanos)
    }
}

impl Scheduler {
    /// `slot` is the domain that the call names, if there is such a domain.
    pub fn control(&mut self, call: &mut Call, slot: Option<DomainSlot>) {
        let result = self.apply(call, slot);
        call.version = NSX_ABI_VERSION;
        call.fault = result.err().map_or(0, |fault| fault as u32);
        call.reading = result.unwrap_or_default();
        call.timeline = TimelineReading {
            sys_lvt: self.timeline.sys_lvt,
            limit: self.timeline.limit,
            quiet_until: self.timeline.quiet_until(),
            changes: self.timeline.changes,
            notices: self.notices.count,
        };
    }

    fn apply(&mut self, call: &mut Call, slot: Option<DomainSlot>) -> Result<DomainReading, Fault> {
        ensure(call.version == NSX_ABI_VERSION, Fault::WrongVersion)?;
        let op = Op::from_number(call.op).ok_or(Fault::UnknownOp)?;
        if call.domain == NSX_NO_DOMAIN {
            if op == Op::TakeChanged {
                call.value = self.take_changed().map_or(u64::MAX, u64::from);
            }
            self.steer_timeline(op, call.value)?;
            return Ok(DomainReading {
                lvt: self.furthest(),
                ..DomainReading::default()
            });
        }
        let slot = slot
            .filter(|&slot| self.domains.has(slot))
            .ok_or(Fault::NoSuchDomain)?;
        self.steer_domain(op, slot, call.value)?;
        self.domains[slot].number = call.domain;
        self.timeline.reposition(&self.domains, slot);
        self.check_domain(slot);
        let mut reading = self.read(slot);
        if op == Op::Read {
            reading.vcpu_lvt = self.read_vcpu(slot, call.value)?;
        }
        Ok(reading)
    }

    fn take_changed(&mut self) -> Option<u32> {
        let slot = self.timeline.changed.get(0)?;
        self.timeline.changed.remove(slot);
        Some(self.domains[slot].number)
    }

    /// The first time at which all clocks can stand together.
    fn furthest(&self) -> VirtualTime {
        let (timeline, cpus) = (&self.timeline, &self.cpus);
        let turns = cpus.online.iter().map(|cpu| cpus.turns[cpu].reach);
        let known = [timeline.furthest, timeline.decided];
        let furthest = turns.chain(known).fold(timeline.sys_lvt, Ord::max);
        timeline.limit.min(furthest)
    }

    fn steer_timeline(&mut self, op: Op, value: u64) -> Result<(), Fault> {
        let furthest = self.furthest();
        let timeline = &mut self.timeline;
        let limit = match op {
            Op::Read | Op::TakeChanged => timeline.limit,
            Op::Reset => {
                let mut modes = self.domains.slots().map(|slot| self.domains[slot].mode);
                let is_joined = |mode| matches!(mode, Mode::Joined | Mode::Frozen);
                ensure(!modes.any(is_joined), Fault::WrongState)?;
                timeline.sys_lvt = VirtualTime::ZERO;
                timeline.furthest = VirtualTime::ZERO;
                timeline.decided = VirtualTime::ZERO;
                timeline.next_pull = VirtualTime::ZERO;
                VirtualTime::ZERO
            }
            Op::SetLimit => {
                let limit = VirtualTime::from_nanos(finite(value)?);
                ensure(limit >= timeline.sys_lvt, Fault::InThePast)?;
                limit
            }
            Op::Pause => furthest,
            Op::SetTick => {
                ensure(TICKS.contains(&value), Fault::OutOfRange)?;
                timeline.tick = Span::from_nanos(value);
                timeline.limit
            }
            Op::SetPolicy => {
                let policy = u32::try_from(value).ok().and_then(Policy::from_number);
                let policy = policy.ok_or(Fault::OutOfRange)?;
                self.psx.is_on = policy == Policy::Psx;
                // PSX orders only the domains in real time. Nodes stay exact under it.
                timeline.policy = if self.psx.is_on {
                    Policy::Exact
                } else {
                    policy
                };
                return self.steer_timeline(Op::PullUp, 0);
            }
            Op::SetExclusive => {
                ensure(value <= 1, Fault::OutOfRange)?;
                self.cpus.exclusive = value == 1;
                return Ok(());
            }
            Op::Busy => {
                self.notices.dom0_must_settle = true;
                self.notices.is_unsettled = true;
                return Ok(());
            }
            Op::Settle => {
                self.notices.is_unsettled = value != self.notices.count;
                return Ok(());
            }
            Op::PullUp => {
                let sys_lvt = timeline.sys_lvt;
                pull_up(&mut self.domains, timeline, sys_lvt);
                return Ok(());
            }
            _ => return Err(Fault::NoSuchDomain),
        };
        debug_assert!(limit >= timeline.sys_lvt, "the limit is behind SYS-LVT");
        if limit != timeline.limit {
            timeline.limit = limit;
            timeline.alerted = false;
        }
        Ok(())
    }

    fn steer_domain(&mut self, op: Op, slot: DomainSlot, value: u64) -> Result<(), Fault> {
        let sys_lvt = self.timeline.sys_lvt;
        let is_asleep = self.domains.vcpus_of(slot).all(|(_, vcpu)| !vcpu.runnable);
        let domain = &mut self.domains[slot];
        let is_apart = domain.mode == Mode::Real || domain.anchor != Anchor::None;
        let may_steer = matches!(op, Op::Read | Op::Attach | Op::Adopt)
            || !(is_apart || domain.keeps_real_time());
        ensure(may_steer, Fault::WrongState)?;
        match op {
            // The processor has the random numbers, so the shim does the rest.
            Op::Read | Op::SetSeed => {}
            Op::Attach => {
                let is_new = domain.mode == Mode::Real && !domain.has_run && is_asleep;
                ensure(is_new, Fault::WrongState)?;
                domain.mode = Mode::Booting {
                    joins_at: GuestTime::NEVER,
                };
                domain.dilation = Dilation::NONE.times(self.work_per_nano);
                self.booting.queue.push(slot);
            }
            Op::Join => {
                let joins_at = GuestTime::from_nanos(finite(value)?);
                ensure(
                    matches!(domain.mode, Mode::Booting { .. }),
                    Fault::WrongState,
                )?;
                // A turn that is under way lasts a tick at most.
                let turn = match domain.turn_on {
                    Some(_) => domain.dilation.clock_for(self.timeline.tick),
                    None => Span::ZERO,
                };
                ensure(joins_at >= domain.lvt + turn, Fault::InThePast)?;
                domain.mode = Mode::Booting { joins_at };
            }
            Op::SetLookahead => domain.lookahead = Span::from_nanos(finite_or_never(value)?),
            Op::SetDilation => {
                let dilation = Dilation::from_millionths(value).ok_or(Fault::OutOfRange)?;
                domain.dilation = dilation.times(self.work_per_nano);
            }
            Op::SetClockRate => {
                ensure(domain.turn_on.is_none(), Fault::WrongState)?;
                let old = domain.oscillator;
                let new = old.retuned(self.timeline.lvt_of(domain), value);
                let new = new.ok_or(Fault::OutOfRange)?;
                domain.oscillator = new;
                self.domains.for_each_vcpu(slot, |vcpu| {
                    for timer in [Timer::OneShot, Timer::Poll] {
                        vcpu.set_timer(timer, new.lvt_at(old.read(vcpu.deadline(timer))));
                    }
                });
            }
            Op::SetDue => {
                let due = VirtualTime::from_nanos(finite_or_never(value)?);
                ensure(due >= sys_lvt, Fault::InThePast)?;
                let before = core::mem::replace(&mut domain.due, due);
                self.timeline.alerted &= before == due;
                // The frame that it waited for may still be on its way through Dom0.
                if before <= sys_lvt {
                    self.timeline.hold(&mut self.domains, slot);
                }
            }
            Op::Freeze => {
                ensure(
                    domain.mode == Mode::Joined && domain.turn_on.is_none(),
                    Fault::WrongState,
                )?;
                self.timeline.take_off(domain, Mode::Frozen);
                self.timeline.note_change(slot);
            }
            Op::Thaw => {
                ensure(domain.mode == Mode::Frozen, Fault::WrongState)?;
                domain.mode = Mode::Joined;
                self.timeline.bring_to(&mut self.domains, slot, sys_lvt);
            }
            Op::Adopt => {
                let is_ready = is_apart
                    && domain.mode != Mode::Halted
                    && is_asleep
                    && domain.turn_on.is_none();
                ensure(is_ready, Fault::WrongState)?;
                let now = GuestTime::from_nanos(finite(value)?);
                domain.dilation = Dilation::NONE.times(self.work_per_nano);
                self.booting
                    .adopt(&mut self.domains, &mut self.timeline, slot, now);
            }
            Op::Release => {
                ensure(
                    matches!(domain.mode, Mode::Joined | Mode::Frozen),
                    Fault::WrongState,
                )?;
                domain.anchor = Anchor::Pending;
                self.booting
                    .withdraw(&mut self.domains, &self.timeline, slot);
            }
            Op::Withdraw => {
                ensure(
                    domain.mode == Mode::Joined && domain.turn_on.is_none(),
                    Fault::WrongState,
                )?;
                self.booting
                    .withdraw(&mut self.domains, &self.timeline, slot);
            }
            Op::Halt => self.halt(slot),
            Op::Clone => self.clone_clocks(slot, value)?,
            _ => return Err(Fault::UnknownOp),
        }
        Ok(())
    }

    /// The shim has put the template's slot in place of its number, and does the rest.
    fn clone_clocks(&mut self, slot: DomainSlot, template: u64) -> Result<(), Fault> {
        let template = u16::try_from(template).ok().map(DomainSlot);
        let template = template.filter(|&template| self.domains.has(template));
        let template = template.ok_or(Fault::NoSuchDomain)?;
        let (new, old) = (&self.domains[slot], &self.domains[template]);
        let is_new = matches!(new.mode, Mode::Booting { .. }) && !new.has_run;
        let is_unready = new.joins_at() == GuestTime::NEVER;
        ensure(
            is_new && is_unready && old.mode == Mode::Frozen,
            Fault::WrongState,
        )?;
        self.domains.copy_clocks(slot, template);
        // Its timers must not fire while Dom0 is still giving it its devices.
        self.timeline.hold(&mut self.domains, slot);
        Ok(())
    }

    fn read(&self, slot: DomainSlot) -> DomainReading {
        let domain = &self.domains[slot];
        let state = match domain.mode {
            Mode::Free | Mode::Control | Mode::Real => DomainState::Real,
            Mode::Booting { .. } if domain.anchor != Anchor::None => DomainState::Real,
            Mode::Booting { .. } => DomainState::Booting,
            Mode::Joined => DomainState::Joined,
            Mode::Frozen => DomainState::Frozen,
            Mode::Halted => DomainState::Halted,
        };
        DomainReading {
            state: state as u32,
            held: domain.held.into(),
            lvt: self.timeline.reading_of(domain),
            vcpu_lvt: VirtualTime::ZERO,
            stamp: domain.on_timeline(domain.stamp),
            cpu: Span::from_nanos(domain.cpu.as_nanos() / self.work_per_nano.max(1)),
        }
    }

    /// Every vCPU reads its domain's clock, even while it is blocked or lags a sibling.
    fn read_vcpu(&self, slot: DomainSlot, number: u64) -> Result<VirtualTime, Fault> {
        let mut vcpus = self.domains.vcpus_of(slot);
        let exists = vcpus.any(|(_, vcpu)| u64::from(vcpu.number) == number);
        ensure(exists, Fault::NoSuchVcpu).map(|()| self.read(slot).lvt)
    }
}
