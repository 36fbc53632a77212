//! The scheduler's state, and what happens to domains and vCPUs between turns.

use nsx_abi::{GuestTime, HostTime, Span};

use crate::domain::{Domain, Mode};
use crate::host::{Anchor, Notices};
use crate::invariants::advance;
use crate::meter::Meter;
use crate::oscillator::Oscillator;
use crate::psx::Psx;
use crate::slots::{
    CpuId, CpuSet, DomainSlot, MAX_CPUS, MAX_DOMAINS, MAX_VCPUS, Queue, Table, VcpuSlot,
};
use crate::timeline::Timeline;
use crate::turns::{Class, Cpu};
use crate::vcpu::{Timer, Vcpu};

pub struct Scheduler {
    pub(crate) domains: Table<Domain, MAX_DOMAINS>,
    pub(crate) vcpus: Table<Vcpu, MAX_VCPUS>,
    pub(crate) cpus: Table<Cpu, MAX_CPUS>,
    /// Set and cleared by `set_online`. Checked when a waking vCPU looks for a CPU.
    pub(crate) online: CpuSet,
    /// CPUs that run no vCPU. Set by `vacate`, cleared by `schedule`, and checked to find one to kick.
    pub(crate) idle: CpuSet,
    /// CPUs with deferred work: a timer, a frame, or an alert. Set by
    /// `schedule`, and cleared by that CPU's next `vacate`. Checked by `step_within_bounds` and
    /// `dom0_is_idle`, so that no node steps and SYS-LVT stands until the work is done.
    pub(crate) deferring: CpuSet,
    /// The runnable vCPUs that keep real time, running or not.
    pub(crate) real: Queue<VcpuSlot, MAX_VCPUS>,
    /// The domains in [`Mode::Booting`].
    pub(crate) booting: Queue<DomainSlot, MAX_DOMAINS>,
    /// The domains that have been held since Dom0 was last idle.
    pub(crate) held: Queue<DomainSlot, MAX_DOMAINS>,
    pub(crate) timeline: Timeline,
    pub(crate) notices: Notices,
    pub(crate) psx: Psx,
    /// The class that is asked first for a vCPU to run. Each `schedule` moves it on.
    pub(crate) first_class: Class,
    /// The node that took the last step on the timeline.
    pub(crate) last_node: DomainSlot,
    /// Only one CPU may work at a time. Set and cleared by `Op::SetExclusive`. Checked by `choose`.
    pub(crate) exclusive: bool,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self::new()
    }
}

impl Scheduler {
    pub const fn new() -> Self {
        Self {
            domains: Table::filled_with(Domain::FREE),
            vcpus: Table::filled_with(Vcpu::FREE),
            cpus: Table::filled_with(Cpu::IDLE),
            online: CpuSet(0),
            idle: CpuSet(0),
            deferring: CpuSet(0),
            real: Queue::new(VcpuSlot(0)),
            booting: Queue::new(DomainSlot(0)),
            held: Queue::new(DomainSlot(0)),
            timeline: Timeline::new(),
            notices: Notices::NONE,
            psx: Psx::OFF,
            first_class: Class::Real,
            last_node: DomainSlot::NONE,
            exclusive: false,
        }
    }

    pub fn set_online(&mut self, cpu: CpuId, online: bool) {
        if !self.accepts_cpu(cpu) {
            return;
        }
        self.online.set(cpu, online);
        self.idle.set(cpu, online);
        self.deferring.set(cpu, false);
    }

    /// Returns `None` when the table is full.
    pub fn add_domain(&mut self, is_control: bool) -> Option<DomainSlot> {
        let slot = DomainSlot(self.domains.find(|domain| domain.mode == Mode::Free)?);
        self.domains[slot].mode = if is_control {
            Mode::Control
        } else {
            Mode::Real
        };
        Some(slot)
    }

    /// Its vCPUs must have been removed. If not, it only halts, so that no later domain gets them.
    pub fn remove_domain(&mut self, slot: DomainSlot) {
        if !self.accepts_domain(slot) {
            return;
        }
        self.halt(slot);
        let has_vcpus = self.domains[slot].first_vcpu.is_some();
        debug_assert!(!has_vcpus, "a domain is removed before its vCPUs");
        if !has_vcpus {
            self.held.remove(slot);
            self.domains[slot] = Domain::FREE;
        }
        self.check_domain(slot);
    }

    /// The domain has shut down or is being destroyed. It no longer holds anyone back.
    pub fn halt(&mut self, slot: DomainSlot) {
        if !self.accepts_domain(slot) {
            return;
        }
        if matches!(
            self.domains[slot].mode,
            Mode::Booting { .. } | Mode::Joined | Mode::Frozen
        ) {
            let lvt = self.domain_lvt(slot);
            advance(&mut self.domains[slot].lvt, lvt);
            self.domains[slot].mode = Mode::Halted;
            self.booting.remove(slot);
            self.timeline.note_change();
            self.reposition(slot);
        }
        self.check_domain(slot);
    }

    /// Returns `None` when the table is full.
    pub fn add_vcpu(&mut self, domain: DomainSlot, number: u32) -> Option<VcpuSlot> {
        if !self.accepts_domain(domain) {
            return None;
        }
        let slot = VcpuSlot(self.vcpus.find(|vcpu| vcpu.domain.is_none())?);
        let vcpu = &mut self.vcpus[slot];
        vcpu.domain = Some(domain);
        vcpu.number = number;
        vcpu.sibling = self.domains[domain].first_vcpu.replace(slot);
        self.check_domain(domain);
        Some(slot)
    }

    /// It must not be running. If it is, its turn is forgotten, so that no CPU names a free slot.
    pub fn remove_vcpu(&mut self, slot: VcpuSlot) {
        let Some(domain) = self.checked_owner(slot) else {
            return;
        };
        let running_on = self.cpu_running(slot);
        if let Some(cpu) = running_on {
            self.cpus[cpu] = Cpu::IDLE;
            self.domains[domain].turn_on = None;
            self.for_each_vcpu(domain, |vcpu| vcpu.woke_mid_turn = false);
        }
        let next = self.vcpus[slot].sibling;
        let before = self
            .vcpus_of(domain)
            .find(|(_, vcpu)| vcpu.sibling == Some(slot));
        match before {
            Some((before, _)) => self.vcpus[before].sibling = next,
            None => self.domains[domain].first_vcpu = next,
        }
        self.domains[domain].last_vcpu = None;
        self.real.remove(slot);
        self.vcpus[slot] = Vcpu::FREE;
        self.reposition(domain);
        debug_assert!(running_on.is_none(), "a running vCPU is removed");
        self.check_domain(domain);
    }

    /// Returns a CPU that should schedule again. `here` is the CPU that makes the call.
    pub fn wake(&mut self, slot: VcpuSlot, allowed: CpuSet, here: CpuId) -> Option<CpuId> {
        let owner = self.checked_owner(slot)?;
        self.vcpus[slot].allowed = allowed;
        if self.vcpus[slot].runnable {
            return None;
        }
        self.vcpus[slot].runnable = true;
        let kick = if self.domains[owner].keeps_real_time() {
            self.real.push(slot);
            self.cpu_to_claim(slot, here)
        } else if let Some(cpu) = self.domains[owner].turn_on {
            self.vcpus[slot].woke_mid_turn = true;
            Some(cpu)
        } else {
            self.skip_sleep(owner);
            let now = self.domain_lvt(owner);
            self.vcpus[slot].set_timer(Timer::Poll, GuestTime::NEVER);
            advance(&mut self.vcpus[slot].lvt, now);
            advance(&mut self.domains[owner].lvt, now);
            self.reposition(owner);
            self.idle.iter().next()
        };
        self.check_domain(owner);
        kick
    }

    /// Returns the CPU that it is running on, which should schedule again.
    pub fn sleep(&mut self, slot: VcpuSlot) -> Option<CpuId> {
        let owner = self.checked_owner(slot)?;
        self.vcpus[slot].runnable = false;
        self.real.remove(slot);
        self.reposition(owner);
        self.check_domain(owner);
        self.cpu_running(slot)
    }

    /// Xen has saved a descheduled vCPU's registers. Returns an idle CPU that now has work.
    pub fn context_saved(&mut self, slot: VcpuSlot, now: HostTime) -> Option<CpuId> {
        self.checked_owner(slot)?;
        self.vcpus[slot].on_cpu = None;
        self.idle_cpu_with_work(now)
    }

    /// Sets a timer of the running vCPU, whose meter must be stopped: the turn may get shorter.
    /// The deadline is by the guest's [`Oscillator`]. [`GuestTime::NEVER`] cancels the timer.
    pub fn set_timer(
        &mut self,
        slot: VcpuSlot,
        timer: Timer,
        deadline: GuestTime,
        meter: &mut Meter,
    ) {
        let Some(owner) = self.checked_owner(slot) else {
            return;
        };
        let deadline = self.domains[owner].oscillator.lvt_at(deadline);
        self.vcpus[slot].set_timer(timer, deadline);
        meter.shorten(deadline);
        self.check_domain(owner);
    }

    /// What Xen must publish to the domain, after `Op::SetClockRate`.
    pub fn oscillator(&self, slot: DomainSlot) -> Oscillator {
        let domain = self.domains.get(slot);
        domain.map_or(Oscillator::EXACT, |domain| domain.oscillator)
    }

    /// Sets a timer of a vCPU that is not running.
    pub fn import_timer(&mut self, slot: VcpuSlot, timer: Timer, deadline: GuestTime) {
        let Some(owner) = self.checked_owner(slot) else {
            return;
        };
        self.vcpus[slot].set_timer(timer, deadline);
        self.reposition(owner);
        self.check_domain(owner);
    }

    /// Takes effect from the vCPU's next turn. A zero period stops the timer.
    pub fn set_period(&mut self, slot: VcpuSlot, period: Span) {
        let Some(owner) = self.checked_owner(slot) else {
            return;
        };
        let vcpu = &mut self.vcpus[slot];
        vcpu.period = if period == Span::ZERO {
            Span::FOREVER
        } else {
            period
        };
        vcpu.set_timer(Timer::Periodic, vcpu.lvt + vcpu.period);
        self.check_domain(owner);
    }

    /// The running vCPU, its meter stopped, is about to notify another domain. Its turn ends, and
    /// its whole domain is held until Dom0 is next idle.
    pub fn notify(&mut self, slot: VcpuSlot, meter: &mut Meter) {
        let Some(owner) = self.checked_owner(slot) else {
            return;
        };
        // A released domain keeps real time, so nothing waits for its frames.
        if self.domains[owner].anchor != Anchor::None {
            return;
        }
        meter.shorten(GuestTime::ZERO);
        self.domains[owner].stamp = meter.read(HostTime::ZERO);
        self.hold(owner);
        self.check_domain(owner);
    }

    pub(crate) fn hold(&mut self, slot: DomainSlot) {
        self.domains[slot].held = true;
        self.held.push(slot);
    }

    pub(crate) fn has_domain(&self, slot: DomainSlot) -> bool {
        self.domains
            .get(slot)
            .is_some_and(|domain| domain.mode != Mode::Free)
    }

    /// Whether a domain that the caller names exists. It is the caller's bug if not.
    pub(crate) fn accepts_domain(&self, slot: DomainSlot) -> bool {
        let exists = self.has_domain(slot);
        debug_assert!(exists, "the caller names {slot:?}, which is no domain");
        exists
    }

    /// Whether a CPU that the caller names is in range. It is the caller's bug if not.
    pub(crate) fn accepts_cpu(&self, cpu: CpuId) -> bool {
        let exists = self.cpus.get(cpu).is_some();
        debug_assert!(exists, "the caller names {cpu:?}, which is no CPU");
        exists
    }

    /// The domain of a vCPU that the caller names. It is the caller's bug if there is none.
    pub(crate) fn checked_owner(&self, slot: VcpuSlot) -> Option<DomainSlot> {
        let owner = self.vcpus.get(slot).and_then(|vcpu| vcpu.domain);
        debug_assert!(
            owner.is_some(),
            "the caller names {slot:?}, which is no vCPU"
        );
        debug_assert!(
            owner.is_none_or(|owner| self.vcpus_of(owner).any(|(listed, _)| listed == slot)),
            "a vCPU is missing from its domain's list"
        );
        owner
    }

    /// For a slot from the scheduler's own lists, which name no free vCPU.
    pub(crate) fn domain_of(&self, slot: VcpuSlot) -> DomainSlot {
        let owner = self.vcpus[slot].domain;
        debug_assert!(owner.is_some(), "a free vCPU is still listed");
        owner.unwrap_or(DomainSlot::NONE)
    }

    pub(crate) fn cpu_running(&self, slot: VcpuSlot) -> Option<CpuId> {
        let on_cpu = self.vcpus[slot].on_cpu;
        on_cpu.filter(|&cpu| self.cpus[cpu].running == Some(slot))
    }

    pub(crate) fn is_control(&self, slot: VcpuSlot) -> bool {
        self.domains[self.domain_of(slot)].mode == Mode::Control
    }

    pub(crate) fn vcpus_of(&self, slot: DomainSlot) -> impl Iterator<Item = (VcpuSlot, &Vcpu)> {
        let first = self.domains[slot].first_vcpu;
        core::iter::successors(first, |&slot| self.vcpus[slot].sibling)
            .map(|slot| (slot, &self.vcpus[slot]))
    }

    pub(crate) fn for_each_vcpu(&mut self, slot: DomainSlot, mut change: impl FnMut(&mut Vcpu)) {
        let mut next = self.domains[slot].first_vcpu;
        while let Some(slot) = next {
            change(&mut self.vcpus[slot]);
            next = self.vcpus[slot].sibling;
        }
    }

    /// An idle CPU if there is one. Dom0 may also take one from any other domain.
    fn cpu_to_claim(&self, slot: VcpuSlot, here: CpuId) -> Option<CpuId> {
        let allowed = self.vcpus[slot].allowed.0 & self.online.0;
        let nearest = |cpus: CpuSet| cpus.contains(here).then_some(here).or(cpus.iter().next());
        let mut takeable = CpuSet(0);
        if self.is_control(slot) {
            for cpu in CpuSet(allowed).iter() {
                let running = self.cpus[cpu].running;
                takeable.set(cpu, running.is_none_or(|other| !self.is_control(other)));
            }
        }
        nearest(CpuSet(allowed & self.idle.0)).or(nearest(takeable))
    }
}
