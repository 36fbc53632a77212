//! Ends one turn on a CPU and picks the next.

use nsx_abi::{GuestTime, HostTime, Span, VirtualTime};

use crate::domain::Mode;
use crate::invariants::advance;
use crate::meter::Meter;
use crate::psx;
use crate::scheduler::Scheduler;
use crate::slots::{CpuId, DomainSlot, VcpuSlot};
use crate::vcpu::{Step, Timer};

/// How much CPU time a vCPU may be ahead of a runnable sibling. A spin lock or an IPI can cost this.
const SIBLING_SKEW: Span = Span::from_micros(50);

/// A turn of a domain that keeps real time.
const REAL_TURN: Span = Span::from_millis(5);

#[derive(Clone, Copy)]
pub(crate) struct Cpu {
    /// Set by `schedule`, and cleared by `vacate`.
    pub running: Option<VcpuSlot>,
    pub turn_start: GuestTime,
    /// How far along the timeline this turn may get.
    pub reach: VirtualTime,
    pub psx_turn: Option<psx::Turn>,
}

impl Cpu {
    pub const IDLE: Self = Self {
        running: None,
        turn_start: GuestTime::ZERO,
        reach: VirtualTime::ZERO,
        psx_turn: None,
    };
}

/// The state of the vCPU whose turn is ending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Previous {
    Runnable,
    Blocked,
}

/// What a CPU does next. Firing a timer or raising an alert may wake a vCPU, which needs the
/// scheduler's lock, so Xen defers both to NSX's softirq. The CPU must then schedule again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The vCPU to run. If it is a node's, its meter says when the turn ends.
    pub run: Option<VcpuSlot>,
    /// Schedule again by then.
    pub until: HostTime,
    /// To be delivered before anything runs.
    pub fire: Option<(VcpuSlot, Timer)>,
    /// Dom0 must be sent NSX's virtual interrupt, because the clocks wait for it.
    pub alert: bool,
    /// Another CPU that should schedule again.
    pub kick: Option<CpuId>,
}

impl Decision {
    const IDLE: Self = Self {
        run: None,
        until: HostTime::NEVER,
        fire: None,
        alert: false,
        kick: None,
    };
}

/// The domains that compete for what Dom0 leaves. The classes take it in turns to be asked first.
#[derive(Clone, Copy)]
pub(crate) enum Class {
    Real,
    Booting,
    Joined,
}

impl Class {
    fn next(self) -> Self {
        match self {
            Self::Real => Self::Booting,
            Self::Booting => Self::Joined,
            Self::Joined => Self::Real,
        }
    }
}

enum Choice {
    Real(VcpuSlot),
    Node(GuestTime, Step, VcpuSlot),
}

impl Scheduler {
    /// Accounts for the turn that `meter` has measured, and leaves the CPU idle for Xen's own work.
    pub fn vacate(&mut self, cpu: CpuId, now: HostTime, previous: Previous, meter: &mut Meter) {
        if !self.accepts_cpu(cpu) {
            return;
        }
        self.deferring.set(cpu, false);
        self.idle.set(cpu, true);
        let ended = core::mem::replace(&mut self.cpus[cpu], Cpu::IDLE);
        let Some(slot) = ended.running else {
            return;
        };
        let owner = self.domain_of(slot);
        self.vcpus[slot].runnable = previous == Previous::Runnable;
        if self.domains[owner].keeps_real_time() {
            match previous {
                Previous::Runnable => self.real.push(slot),
                Previous::Blocked => self.real.remove(slot),
            }
            if let Some(turn) = ended.psx_turn {
                self.end_psx_turn(slot, turn, now);
            }
        } else {
            self.end_turn(slot, ended.reach, now, meter);
        }
        self.check_domain(owner);
    }

    /// Moves a node's clocks to where its meter has got.
    fn end_turn(&mut self, slot: VcpuSlot, reach: VirtualTime, now: HostTime, meter: &mut Meter) {
        let owner = self.domain_of(slot);
        meter.stop(now);
        let lvt = meter.lvt(now);
        let (spent, carry) = meter.spent_and_carry();
        let vcpu = &mut self.vcpus[slot];
        advance(&mut vcpu.lvt, lvt);
        vcpu.carry = carry;
        if vcpu.runnable {
            vcpu.set_timer(Timer::Poll, GuestTime::NEVER);
        }
        self.for_each_vcpu(owner, |vcpu| {
            if core::mem::take(&mut vcpu.woke_mid_turn) {
                vcpu.lvt = vcpu.lvt.max(lvt);
                vcpu.set_timer(Timer::Poll, GuestTime::NEVER);
            }
        });
        let domain = &mut self.domains[owner];
        debug_assert!(
            domain.mode != Mode::Joined || domain.on_timeline(lvt) <= reach,
            "a turn passed its bound"
        );
        domain.turn_on = None;
        advance(&mut domain.seen, meter.seen());
        domain.cpu += spent;
        if domain.held && self.notices.dom0_must_settle {
            self.notices.add();
            self.notices.owes_alert = true;
        }
        self.moved_to(owner, lvt, now);
    }

    /// Picks what `cpu` runs next. For a node, it also sets `meter` up, stopped.
    pub fn schedule(
        &mut self,
        cpu: CpuId,
        now: HostTime,
        previous: Previous,
        meter: &mut Meter,
    ) -> Decision {
        if !self.accepts_cpu(cpu) {
            return Decision::IDLE;
        }
        self.vacate(cpu, now, previous, meter);
        self.follow_real_time(now);
        let mut decision = Decision::IDLE;
        decision.alert = core::mem::take(&mut self.notices.owes_alert)
            || (self.dom0_is_idle() && self.catch_up());
        if decision.alert {
            self.notices.add();
        } else {
            self.first_class = self.first_class.next();
            match self.choose(cpu, now) {
                Some(Choice::Real(slot)) => {
                    decision.run = Some(slot);
                    decision.until = now + self.begin_real_turn(cpu, slot, now);
                }
                Some(Choice::Node(_, Step::Run, slot)) => {
                    self.check_may_step(slot);
                    *meter = self.begin_turn(cpu, slot);
                    decision.run = Some(slot);
                }
                Some(Choice::Node(time, Step::Fire(timer), slot)) => {
                    self.check_may_step(slot);
                    self.vcpus[slot].fire(timer, time);
                    self.moved_to(self.domain_of(slot), time, now);
                    self.check_domain(self.domain_of(slot));
                    decision.fire = Some((slot, timer));
                }
                None => decision.until = self.next_alarm(now),
            }
        }
        if let Some(slot) = decision.run {
            debug_assert!(self.vcpus[slot].can_move_to(cpu), "a vCPU is on two CPUs");
            self.cpus[cpu].running = Some(slot);
            self.vcpus[slot].on_cpu = Some(cpu);
            let owner = self.domain_of(slot);
            self.domains[owner].has_run = true;
            self.idle.set(cpu, false);
            decision.kick = self.idle_cpu_with_work(now);
        }
        self.deferring
            .set(cpu, decision.alert || decision.fire.is_some());
        self.check_cpu(cpu);
        decision
    }

    pub(crate) fn idle_cpu_with_work(&self, now: HostTime) -> Option<CpuId> {
        self.idle
            .iter()
            .find(|&cpu| self.choose(cpu, now).is_some())
    }

    fn moved_to(&mut self, slot: DomainSlot, time: GuestTime, now: HostTime) {
        let domain = &mut self.domains[slot];
        domain.lvt = domain.lvt.max(time);
        domain.moved_at = now;
        if domain.mode == Mode::Joined {
            self.timeline.furthest = self.timeline.furthest.max(domain.on_timeline(time));
        }
        self.reposition(slot);
    }

    /// Dom0 first. Then real domains, booting ones and the timeline take turns.
    fn choose(&self, cpu: CpuId, now: HostTime) -> Option<Choice> {
        if self.exclusive && self.online.0 != self.idle.0 {
            return None;
        }
        let goes_first = |slot| self.is_control(slot) && !self.notices.dom0_must_settle;
        let real = |is_first: bool| {
            self.real.iter().filter(move |&slot| {
                let vcpu = &self.vcpus[slot];
                goes_first(slot) == is_first && vcpu.allowed.contains(cpu) && vcpu.can_move_to(cpu)
            })
        };
        let of_class = |class| match class {
            Class::Real if self.psx.is_on => self.first_by_claim(real(false)).map(Choice::Real),
            Class::Real => real(false).next().map(Choice::Real),
            Class::Booting => self
                .booting
                .iter()
                .filter(|&slot| self.alarm(slot) <= now)
                .find_map(|slot| self.step_within_bounds(slot, cpu)),
            Class::Joined => self.step_within_bounds(self.timeline.first_ready()?, cpu),
        };
        let first = self.first_class;
        let classes = [first, first.next(), first.next().next()];
        real(true)
            .next()
            .map(Choice::Real)
            .or_else(|| classes.into_iter().find_map(of_class))
    }

    fn step_within_bounds(&self, slot: DomainSlot, cpu: CpuId) -> Option<Choice> {
        let domain = &self.domains[slot];
        let (time, step, vcpu) = self.next_step(slot)?;
        // A timer on its way to one vCPU must land before a sibling runs on.
        let is_free = !domain.held && domain.turn_on.is_none() && self.deferring.0 == 0;
        let may_go = is_free && time < self.horizon(slot) && self.vcpus[vcpu].can_move_to(cpu);
        may_go.then_some(Choice::Node(time, step, vcpu))
    }

    /// When a booting domain may take its next step. Until it has said that it is ready, it sleeps
    /// no faster than real time, or it would time out on devices that Dom0 is still setting up.
    fn alarm(&self, slot: DomainSlot) -> HostTime {
        let domain = &self.domains[slot];
        match self.next_step(slot) {
            None => HostTime::NEVER,
            Some(_) if self.horizon(slot) != GuestTime::NEVER => HostTime::ZERO,
            Some((time, ..)) => domain.moved_at + domain.lvt.until(time),
        }
    }

    fn next_alarm(&self, now: HostTime) -> HostTime {
        let alarms = self.booting.iter().map(|slot| self.alarm(slot));
        alarms
            .filter(|&alarm| alarm > now)
            .min()
            .unwrap_or(HostTime::NEVER)
    }

    /// Returns how long it may last. Xen's timers are costly, so a vCPU with no rival gets longer.
    fn begin_real_turn(&mut self, cpu: CpuId, slot: VcpuSlot, now: HostTime) -> Span {
        let vcpu = &self.vcpus[slot];
        if self.is_control(slot) {
            let has_rival =
                self.notices.dom0_must_settle || vcpu.sibling.is_some() || vcpu.number > 0;
            return if has_rival { REAL_TURN } else { Span::FOREVER };
        }
        if !self.psx.is_on {
            return REAL_TURN;
        }
        let length = self.begin_psx_turn(cpu, slot, now);
        match self.waiting().any(|other| other != slot) {
            true => length,
            false => length.max(REAL_TURN),
        }
    }

    /// Works out how far a node's vCPU may run, and returns a meter that stops there.
    fn begin_turn(&mut self, cpu: CpuId, slot: VcpuSlot) -> Meter {
        let owner = self.domain_of(slot);
        let (vcpu, domain) = (&self.vcpus[slot], &self.domains[owner]);
        let on_clock = |cpu: Span| domain.dilation.clock_for(cpu).max(Span::from_nanos(1));
        let mut bound = self
            .horizon(owner)
            .min(vcpu.lvt + on_clock(self.timeline.tick));
        for (other, sibling) in self.vcpus_of(owner) {
            if other == slot || !sibling.runnable {
                bound = bound.min(sibling.next_timer().0);
            } else {
                bound = bound.min(sibling.lvt + on_clock(SIBLING_SKEW));
            }
        }
        self.check_bound(slot, bound);
        // The carry was worth under a nanosecond. If a new dilation makes it worth more, drop it.
        let carry = match domain.dilation.clock_for(vcpu.carry) {
            Span::ZERO => vcpu.carry,
            _ => Span::ZERO,
        };
        let meter = Meter::new(vcpu.lvt, bound, domain.seen, carry, domain.dilation);
        self.cpus[cpu].turn_start = vcpu.lvt;
        match domain.mode {
            Mode::Joined => self.cpus[cpu].reach = domain.on_timeline(bound),
            _ => self.booting.push(owner),
        }
        self.domains[owner].turn_on = Some(cpu);
        self.reposition(owner);
        meter
    }
}
