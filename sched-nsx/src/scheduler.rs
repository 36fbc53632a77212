//! The scheduler's state, and what happens to domains and vCPUs between turns.

use nsx_abi::{GuestTime, HostTime, Span};

use crate::domain::{Domain, Mode};
use crate::host::{Anchor, Notices};
use crate::meter::Meter;
use crate::psx::Psx;
use crate::slots::{
    CpuId, CpuSet, DomainSlot, MAX_CPUS, MAX_DOMAINS, MAX_VCPUS, Queue, Table, VcpuSlot,
};
use crate::timeline::Timeline;
use crate::turns::Cpu;
use crate::vcpu::{Step, Timer, Vcpu};

pub struct Scheduler {
    pub(crate) domains: Table<Domain, MAX_DOMAINS>,
    pub(crate) vcpus: Table<Vcpu, MAX_VCPUS>,
    pub(crate) cpus: Table<Cpu, MAX_CPUS>,
    pub(crate) online: CpuSet,
    pub(crate) idle: CpuSet,
    /// CPUs that are on their way to fire a timer or to alert Dom0.
    pub(crate) on_errand: CpuSet,
    /// The runnable vCPUs that keep real time, running or not.
    pub(crate) real: Queue<VcpuSlot, MAX_VCPUS>,
    pub(crate) booting: Queue<DomainSlot, MAX_DOMAINS>,
    pub(crate) held: Queue<DomainSlot, MAX_DOMAINS>,
    pub(crate) timeline: Timeline,
    pub(crate) notices: Notices,
    pub(crate) psx: Psx,
    /// Which kind of domain has first claim on the next turn that Dom0 leaves.
    pub(crate) rotation: u8,
    /// Only one CPU may work at a time.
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
            domains: Table([Domain::FREE; MAX_DOMAINS]),
            vcpus: Table([Vcpu::FREE; MAX_VCPUS]),
            cpus: Table([Cpu::IDLE; MAX_CPUS]),
            online: CpuSet(0),
            idle: CpuSet(0),
            on_errand: CpuSet(0),
            real: Queue::new(VcpuSlot(0)),
            booting: Queue::new(DomainSlot(0)),
            held: Queue::new(DomainSlot(0)),
            timeline: Timeline::new(),
            notices: Notices::NONE,
            psx: Psx::OFF,
            rotation: 0,
            exclusive: false,
        }
    }

    pub fn set_online(&mut self, cpu: CpuId, online: bool) {
        self.online.set(cpu, online);
        self.idle.set(cpu, online);
        self.on_errand.set(cpu, false);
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

    /// Its vCPUs must have been removed.
    pub fn remove_domain(&mut self, slot: DomainSlot) {
        self.halt(slot);
        self.held.remove(slot);
        self.domains[slot] = Domain::FREE;
    }

    /// The domain has shut down or is being destroyed. It no longer holds anyone back.
    pub fn halt(&mut self, slot: DomainSlot) {
        if matches!(
            self.domains[slot].mode,
            Mode::Booting { .. } | Mode::Joined | Mode::Frozen
        ) {
            self.domains[slot].lvt = self.domain_lvt(slot);
            self.domains[slot].mode = Mode::Halted;
            self.booting.remove(slot);
            self.timeline.note_change();
            self.reposition(slot);
        }
    }

    /// Returns `None` when the table is full.
    pub fn add_vcpu(&mut self, domain: DomainSlot, number: u32) -> Option<VcpuSlot> {
        let slot = VcpuSlot(self.vcpus.find(|vcpu| vcpu.domain.is_none())?);
        let vcpu = &mut self.vcpus[slot];
        vcpu.domain = Some(domain);
        vcpu.number = number;
        vcpu.sibling = self.domains[domain].first_vcpu.replace(slot);
        Some(slot)
    }

    /// It must not be on a CPU.
    pub fn remove_vcpu(&mut self, slot: VcpuSlot) {
        let domain = self.domain_of(slot);
        let next = self.vcpus[slot].sibling;
        let before = self
            .vcpus_of(domain)
            .find(|(_, vcpu)| vcpu.sibling == Some(slot));
        match before {
            Some((before, _)) => self.vcpus[before].sibling = next,
            None => self.domains[domain].first_vcpu = next,
        }
        self.real.remove(slot);
        self.vcpus[slot] = Vcpu::FREE;
        self.reposition(domain);
    }

    /// Returns a CPU that should schedule again. `here` is the CPU that makes the call.
    pub fn wake(&mut self, slot: VcpuSlot, allowed: CpuSet, here: CpuId) -> Option<CpuId> {
        self.vcpus[slot].allowed = allowed;
        if self.vcpus[slot].runnable {
            return None;
        }
        self.vcpus[slot].runnable = true;
        let owner = self.domain_of(slot);
        if self.domains[owner].keeps_real_time() {
            self.real.push(slot);
            return self.cpu_to_claim(slot, here);
        }
        if let Some(cpu) = self.domains[owner].turn_on {
            self.vcpus[slot].woke_mid_turn = true;
            return Some(cpu);
        }
        self.skip_sleep(owner);
        let now = self.domain_lvt(owner);
        self.vcpus[slot].set_timer(Timer::Poll, GuestTime::NEVER);
        self.vcpus[slot].lvt = now;
        self.domains[owner].lvt = now;
        self.reposition(owner);
        self.idle.iter().next()
    }

    /// Returns the CPU that it is running on, which should schedule again.
    pub fn sleep(&mut self, slot: VcpuSlot) -> Option<CpuId> {
        self.vcpus[slot].runnable = false;
        self.real.remove(slot);
        self.reposition(self.domain_of(slot));
        let on_cpu = self.vcpus[slot].on_cpu;
        on_cpu.filter(|&cpu| self.cpus[cpu].running == Some(slot))
    }

    /// Xen has saved a descheduled vCPU's registers. Returns an idle CPU that now has work.
    pub fn context_saved(&mut self, slot: VcpuSlot, now: HostTime) -> Option<CpuId> {
        self.vcpus[slot].on_cpu = None;
        self.idle_cpu_with_work(now)
    }

    /// Sets a timer of the running vCPU, whose meter must be stopped: the turn may get shorter.
    /// [`GuestTime::NEVER`] cancels the timer.
    pub fn set_timer(
        &mut self,
        slot: VcpuSlot,
        timer: Timer,
        deadline: GuestTime,
        meter: &mut Meter,
    ) {
        self.vcpus[slot].set_timer(timer, deadline);
        meter.shorten(deadline);
    }

    /// Sets a timer of a vCPU that is not running.
    pub fn import_timer(&mut self, slot: VcpuSlot, timer: Timer, deadline: GuestTime) {
        self.vcpus[slot].set_timer(timer, deadline);
        self.reposition(self.domain_of(slot));
    }

    /// Takes effect from the vCPU's next turn. A zero period stops the timer.
    pub fn set_period(&mut self, slot: VcpuSlot, period: Span) {
        let vcpu = &mut self.vcpus[slot];
        vcpu.period = if period == Span::ZERO {
            Span::FOREVER
        } else {
            period
        };
        vcpu.set_timer(Timer::Periodic, vcpu.lvt + vcpu.period);
    }

    /// The running vCPU, its meter stopped, is about to notify another domain. Its turn ends, and
    /// its whole domain is held until Dom0 is next idle.
    pub fn notify(&mut self, slot: VcpuSlot, meter: &mut Meter) {
        let owner = self.domain_of(slot);
        if self.domains[owner].anchor != Anchor::None {
            return;
        }
        meter.shorten(GuestTime::ZERO);
        self.domains[owner].stamp = meter.read(HostTime::ZERO);
        self.hold(owner);
    }

    pub(crate) fn hold(&mut self, slot: DomainSlot) {
        self.domains[slot].held = true;
        self.held.push(slot);
    }

    pub(crate) fn domain_of(&self, slot: VcpuSlot) -> DomainSlot {
        self.vcpus[slot].domain.unwrap_or(DomainSlot(0))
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

    /// The earliest thing that any of the domain's vCPUs will do.
    pub(crate) fn next_step(&self, slot: DomainSlot) -> Option<(GuestTime, Step, VcpuSlot)> {
        let steps = self.vcpus_of(slot).map(|(slot, vcpu)| {
            let (time, step) = vcpu.next_step();
            (time, step, slot)
        });
        steps.min().filter(|(time, ..)| *time != GuestTime::NEVER)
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
