//! Ends one turn on a CPU and picks the next.

use nsx_abi::control::Policy;
use nsx_abi::{GuestTime, HostTime, Span, VirtualTime};

use crate::cpus::Class;
use crate::domain::Mode;
use crate::invariants::{check_bound, check_cpu, check_may_step};
use crate::meter::Meter;
use crate::monotonic::advance;
use crate::policy;
use crate::scheduler::Scheduler;
use crate::siblings::{next_step, sibling_bound};
use crate::slots::{CpuId, DomainSlot, VcpuSlot};
use crate::vcpu::{Step, Timer};

/// A turn of a domain that keeps real time.
const REAL_TURN: Span = Span::from_millis(5);

/// The state of the vCPU whose turn is ending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Previous {
    Runnable,
    Blocked,
}

/// What a CPU does next. A timer, a frame or an alert may wake a vCPU, which needs the
/// scheduler's lock, so Xen defers them until it has let go of that. The CPU must then schedule again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The vCPU to run. If it is a node's, its meter says when the turn ends.
    pub run: Option<VcpuSlot>,
    /// Schedule again by then.
    pub until: HostTime,
    /// To be delivered before anything runs.
    pub fire: Option<(VcpuSlot, Timer)>,
    /// The domain's next frame has arrived. Xen must deliver it, and then set the next arrival.
    pub receive: Option<DomainSlot>,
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
        receive: None,
        alert: false,
        kick: None,
    };

    pub fn defers_work(&self) -> bool {
        self.alert || self.fire.is_some() || self.receive.is_some()
    }
}

enum Choice {
    Real(VcpuSlot),
    /// With the time that the turn may not pass.
    Run(VcpuSlot, GuestTime),
    Fire(VcpuSlot, Timer, GuestTime),
    Receive(DomainSlot, GuestTime),
}

impl Scheduler {
    /// Accounts for the turn that `meter` has measured, and leaves the CPU idle for Xen's own work.
    pub fn vacate(&mut self, cpu: CpuId, now: HostTime, previous: Previous, meter: &mut Meter) {
        if !self.cpus.accepts(cpu) {
            return;
        }
        let ended = self.cpus.vacate(cpu);
        let Some(slot) = ended.running else {
            return;
        };
        let owner = self.domains.domain_of(slot);
        self.domains.vcpus[slot].runnable = previous == Previous::Runnable;
        if self.domains[owner].keeps_real_time() {
            match previous {
                Previous::Runnable => self.real.push(slot),
                Previous::Blocked => self.real.remove(slot),
            }
            if let Some(turn) = ended.psx {
                let waiting = self.domains.waiting(self.real.iter());
                self.psx
                    .end_turn(turn, now, previous == Previous::Runnable, waiting);
            }
        } else {
            self.end_turn(slot, ended.reach, now, meter);
        }
        self.check_domain(owner);
    }

    /// Moves a node's clocks to where its meter has got.
    fn end_turn(&mut self, slot: VcpuSlot, reach: VirtualTime, now: HostTime, meter: &mut Meter) {
        let owner = self.domains.domain_of(slot);
        meter.stop(now);
        let lvt = meter.lvt(now);
        let (spent, carry) = meter.spent_and_carry();
        let vcpu = &mut self.domains.vcpus[slot];
        advance(&mut vcpu.lvt, lvt);
        vcpu.carry = carry;
        if vcpu.runnable {
            vcpu.set_timer(Timer::Poll, GuestTime::NEVER);
        }
        self.domains.for_each_vcpu(owner, |vcpu| {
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
        if !self.cpus.accepts(cpu) {
            return Decision::IDLE;
        }
        self.vacate(cpu, now, previous, meter);
        self.booting.follow_real_time(&mut self.domains, now);
        let mut decision = Decision::IDLE;
        decision.alert = core::mem::take(&mut self.notices.owes_alert)
            || (self.dom0_is_idle() && self.catch_up());
        if decision.alert {
            self.notices.add();
        } else {
            self.cpus.first_class = self.cpus.first_class.next();
            match self.choose(cpu, now) {
                Some(Choice::Real(slot)) => {
                    decision.run = Some(slot);
                    decision.until = now + self.begin_real_turn(cpu, slot, now);
                }
                Some(Choice::Run(slot, horizon)) => {
                    check_may_step(&self.domains[self.domains.domain_of(slot)], &self.cpus);
                    *meter = self.begin_turn(cpu, slot, horizon);
                    decision.run = Some(slot);
                }
                Some(Choice::Fire(slot, timer, time)) => {
                    check_may_step(&self.domains[self.domains.domain_of(slot)], &self.cpus);
                    self.domains.vcpus[slot].fire(timer, time);
                    self.moved_to(self.domains.domain_of(slot), time, now);
                    self.check_domain(self.domains.domain_of(slot));
                    decision.fire = Some((slot, timer));
                }
                Some(Choice::Receive(slot, time)) => {
                    check_may_step(&self.domains[slot], &self.cpus);
                    // Under the other policies, a sleeping clock stays where it is.
                    if self.timeline.policy == Policy::Exact {
                        self.moved_to(slot, time, now);
                    }
                    self.check_domain(slot);
                    decision.receive = Some(slot);
                }
                None => decision.until = self.booting.next_alarm(&self.domains, now),
            }
        }
        if let Some(slot) = decision.run {
            debug_assert!(
                self.domains.vcpus[slot].can_move_to(cpu),
                "a vCPU is on two CPUs"
            );
            self.cpus.turns[cpu].running = Some(slot);
            self.domains.vcpus[slot].on_cpu = Some(cpu);
            let owner = self.domains.domain_of(slot);
            self.domains[owner].has_run = true;
            self.cpus.idle.set(cpu, false);
            decision.kick = self.idle_cpu_with_work(now);
        }
        self.cpus.deferring.set(cpu, decision.defers_work());
        if cfg!(debug_assertions) {
            check_cpu(&self.domains, &self.cpus, cpu);
            let runs = decision.run.map(|slot| self.domains.domain_of(slot));
            let furthest_behind = self.timeline.positions.first().map(|(_, slot)| slot);
            for slot in runs.into_iter().chain(furthest_behind) {
                self.check_domain(slot);
            }
        }
        decision
    }

    /// Whether Dom0 has handled all that it was sent, and nothing more is on its way to it.
    fn dom0_is_idle(&self) -> bool {
        self.cpus.deferring.0 == 0 && !self.dom0_is_busy()
    }

    pub(crate) fn dom0_is_busy(&self) -> bool {
        match self.notices.dom0_must_settle {
            true => self.notices.is_unsettled,
            false => self.real.iter().any(|vcpu| self.domains.is_control(vcpu)),
        }
    }

    /// Does what had to wait until Dom0 was idle. Returns whether Dom0 must now be alerted.
    fn catch_up(&mut self) -> bool {
        debug_assert!(self.dom0_is_idle(), "SYS-LVT moves while Dom0 is busy");
        while let Some(slot) = self.timeline.end_a_hold(&mut self.domains) {
            self.check_domain(slot);
        }
        while let Some(slot) = self.booting.join_one(&mut self.domains, &mut self.timeline) {
            self.check_domain(slot);
        }
        let (domains, timeline) = (&mut self.domains, &mut self.timeline);
        let alert = timeline.advance(domains);
        alert | (policy::synchronise(domains, timeline) && timeline.advance(domains))
    }

    /// Xen has saved a descheduled vCPU's registers. Returns an idle CPU that now has work.
    pub fn context_saved(&mut self, slot: VcpuSlot, now: HostTime) -> Option<CpuId> {
        self.domains.checked_owner(slot)?;
        self.domains.vcpus[slot].on_cpu = None;
        self.idle_cpu_with_work(now)
    }

    fn idle_cpu_with_work(&self, now: HostTime) -> Option<CpuId> {
        self.cpus
            .idle
            .iter()
            .find(|&cpu| self.choose(cpu, now).is_some())
    }

    fn moved_to(&mut self, slot: DomainSlot, time: GuestTime, now: HostTime) {
        let domain = &mut self.domains[slot];
        domain.lvt = domain.lvt.max(time);
        domain.moved_at = now;
        if domain.mode == Mode::Joined {
            self.timeline.last_node = slot;
            self.timeline.furthest = self.timeline.furthest.max(domain.on_timeline(time));
        }
        self.timeline.reposition(&self.domains, slot);
    }

    /// Dom0 first. Then real domains, booting ones and the timeline take turns.
    fn choose(&self, cpu: CpuId, now: HostTime) -> Option<Choice> {
        if self.cpus.exclusive && self.cpus.online.0 != self.cpus.idle.0 {
            return None;
        }
        let goes_first = |slot| self.domains.is_control(slot) && !self.notices.dom0_must_settle;
        let real = |is_first: bool| {
            self.real.iter().filter(move |&slot| {
                let vcpu = &self.domains.vcpus[slot];
                goes_first(slot) == is_first && vcpu.allowed.contains(cpu) && vcpu.can_move_to(cpu)
            })
        };
        let of_class = |class| match class {
            Class::Real if self.psx.is_on => {
                let (tick, online) = (self.timeline.tick, self.cpus.online);
                self.psx.first(real(false), tick, online).map(Choice::Real)
            }
            Class::Real => real(false).next().map(Choice::Real),
            Class::Booting => self
                .booting
                .awake(&self.domains, now)
                .find_map(|slot| self.step_within_bounds(slot, cpu)),
            Class::Joined => self.step_on_timeline(cpu),
        };
        let first = self.cpus.first_class;
        let classes = [first, first.next(), first.next().next()];
        real(true)
            .next()
            .map(Choice::Real)
            .or_else(|| classes.into_iter().find_map(of_class))
    }

    /// The least LVT goes next. But where the order cannot matter, a switch of domains is saved.
    fn step_on_timeline(&self, cpu: CpuId) -> Option<Choice> {
        let first = self.timeline.first_ready()?;
        let may_go_on = self
            .domains
            .get(self.timeline.last_node)
            .is_some_and(|last| last.mode == Mode::Joined && self.timeline.lead(last) > Span::ZERO);
        if may_go_on
            && first != self.timeline.last_node
            && !self.notices.dom0_must_settle
            && let Some(choice) = self.step_within_bounds(self.timeline.last_node, cpu)
        {
            return Some(choice);
        }
        self.step_within_bounds(first, cpu)
    }

    fn step_within_bounds(&self, slot: DomainSlot, cpu: CpuId) -> Option<Choice> {
        let domain = &self.domains[slot];
        // A timer on its way to one vCPU must land before a sibling runs on.
        if domain.held || domain.turn_on.is_some() || self.cpus.deferring.0 != 0 {
            return None;
        }
        // A Dom0 that is at work, or has other work, may wake any node.
        let dom0_may_wake = || self.notices.dom0_must_settle || !self.dom0_is_idle();
        let horizon = self.timeline.horizon(slot, domain, dom0_may_wake);
        let arrival = domain.on_own_clock(domain.arrival).max(domain.lvt);
        match next_step(&self.domains, slot) {
            Some((time, step, vcpu)) if time.max(domain.lvt) < arrival.min(horizon) => {
                self.domains.vcpus[vcpu]
                    .can_move_to(cpu)
                    .then_some(match step {
                        Step::Run => Choice::Run(vcpu, arrival.min(horizon)),
                        Step::Fire(timer) => Choice::Fire(vcpu, timer, time),
                    })
            }
            _ => (arrival < horizon).then_some(Choice::Receive(slot, arrival)),
        }
    }

    /// Returns how long it may last. Xen's timers are costly, so a vCPU with no rival gets longer.
    fn begin_real_turn(&mut self, cpu: CpuId, slot: VcpuSlot, now: HostTime) -> Span {
        let vcpu = &self.domains.vcpus[slot];
        if self.domains.is_control(slot) {
            let has_rival =
                self.notices.dom0_must_settle || vcpu.sibling.is_some() || vcpu.number > 0;
            return if has_rival { REAL_TURN } else { Span::FOREVER };
        }
        if !self.psx.is_on {
            return REAL_TURN;
        }
        let (tick, online) = (self.timeline.tick, self.cpus.online);
        let (turn, length) = self.psx.begin_turn(slot, now, tick, online);
        self.cpus.turns[cpu].psx = Some(turn);
        let mut waiting = self.domains.waiting(self.real.iter());
        match waiting.any(|other| other != slot) {
            true => length,
            false => length.max(REAL_TURN),
        }
    }

    /// Works out how far a node's vCPU may run, and returns a meter that stops there.
    fn begin_turn(&mut self, cpu: CpuId, slot: VcpuSlot, horizon: GuestTime) -> Meter {
        let owner = self.domains.domain_of(slot);
        let (vcpu, domain) = (&self.domains.vcpus[slot], &self.domains[owner]);
        let bound = horizon
            .min(vcpu.lvt + domain.on_clock(self.timeline.tick))
            .min(vcpu.next_timer().0)
            .min(sibling_bound(&self.domains, owner, slot));
        check_bound(&self.domains, &self.timeline, slot, bound);
        let meter = Meter::new(vcpu.lvt, bound, domain.lvt, vcpu.carry.at(domain.dilation));
        match domain.mode {
            Mode::Joined => self.cpus.turns[cpu].reach = domain.on_timeline(bound),
            _ => self.booting.queue.push(owner),
        }
        self.domains[owner].turn_on = Some(cpu);
        self.domains[owner].last_vcpu = Some(slot);
        self.timeline.reposition(&self.domains, owner);
        meter
    }
}
