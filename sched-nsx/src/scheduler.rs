//! The scheduler's state, and what happens to domains and vCPUs between turns.

use nsx_abi::{GuestTime, HostTime, Span};

use crate::booting::Booting;
use crate::cpus::{Cpus, Turn};
use crate::domain::{Anchor, Mode};
use crate::domains::Domains;
use crate::meter::Meter;
use crate::monotonic::advance;
use crate::notices::Notices;
use crate::oscillator::Oscillator;
use crate::psx::Psx;
use crate::slots::{CpuId, CpuSet, DomainSlot, MAX_VCPUS, Queue, VcpuSlot};
use crate::timeline::Timeline;
use crate::vcpu::Timer;
use crate::{invariants, policy};

/// An undilated node is about as fast as one core of a server.
const INSTRUCTIONS_PER_NANO: u64 = 4;

pub struct Scheduler {
    pub(crate) domains: Domains,
    pub(crate) cpus: Cpus,
    /// The runnable vCPUs that keep real time, running or not.
    pub(crate) real: Queue<VcpuSlot, MAX_VCPUS>,
    pub(crate) booting: Booting,
    pub(crate) timeline: Timeline,
    pub(crate) notices: Notices,
    pub(crate) psx: Psx,
    /// How much of the meter's work makes a nanosecond of a node's CPU time.
    pub(crate) work_per_nano: u64,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self::new()
    }
}

impl Scheduler {
    pub const fn new() -> Self {
        Self {
            domains: Domains::NONE,
            cpus: Cpus::OFFLINE,
            real: Queue::new(VcpuSlot(0)),
            booting: Booting::NONE,
            timeline: Timeline::new(),
            notices: Notices::NONE,
            psx: Psx::OFF,
            work_per_nano: 1,
        }
    }

    /// Says that the meters count instructions. Call it before there is any node.
    pub fn count_instructions(&mut self) {
        self.work_per_nano = INSTRUCTIONS_PER_NANO;
    }

    pub fn set_online(&mut self, cpu: CpuId, online: bool) {
        if self.cpus.accepts(cpu) {
            self.cpus.set_online(cpu, online);
        }
    }

    /// Returns `None` when the table is full.
    pub fn add_domain(&mut self, is_control: bool) -> Option<DomainSlot> {
        self.domains.add(if is_control {
            Mode::Control
        } else {
            Mode::Real
        })
    }

    /// Its vCPUs must have been removed. If not, it only halts, so that no later domain gets them.
    pub fn remove_domain(&mut self, slot: DomainSlot) {
        if !self.domains.accepts(slot) {
            return;
        }
        self.halt(slot);
        let has_vcpus = self.domains[slot].first_vcpu.is_some();
        debug_assert!(!has_vcpus, "a domain is removed before its vCPUs");
        if !has_vcpus {
            self.timeline.held.remove(slot);
            self.timeline.changed.remove(slot);
            self.domains.remove(slot);
        }
        self.check_domain(slot);
    }

    /// The domain has shut down or is being destroyed. It no longer holds anyone back.
    pub fn halt(&mut self, slot: DomainSlot) {
        if !self.domains.accepts(slot) {
            return;
        }
        if matches!(
            self.domains[slot].mode,
            Mode::Booting { .. } | Mode::Joined | Mode::Frozen
        ) {
            self.timeline
                .take_off(&mut self.domains[slot], Mode::Halted);
            self.booting.queue.remove(slot);
            self.timeline.note_change(slot);
            self.timeline.reposition(&self.domains, slot);
        }
        self.check_domain(slot);
    }

    /// Returns `None` when the table is full.
    pub fn add_vcpu(&mut self, domain: DomainSlot, number: u32) -> Option<VcpuSlot> {
        if !self.domains.accepts(domain) {
            return None;
        }
        let slot = self.domains.add_vcpu(domain, number)?;
        self.check_domain(domain);
        Some(slot)
    }

    /// It must not be running. If it is, its turn is forgotten, so that no CPU names a free slot.
    pub fn remove_vcpu(&mut self, slot: VcpuSlot) {
        let Some(domain) = self.domains.checked_owner(slot) else {
            return;
        };
        let running_on = self.cpus.running(&self.domains, slot);
        if let Some(cpu) = running_on {
            self.cpus.turns[cpu] = Turn::IDLE;
            self.domains[domain].turn_on = None;
            self.domains
                .for_each_vcpu(domain, |vcpu| vcpu.woke_mid_turn = false);
        }
        self.domains.remove_vcpu(domain, slot);
        self.real.remove(slot);
        self.psx.forget(slot);
        self.timeline.reposition(&self.domains, domain);
        debug_assert!(running_on.is_none(), "a running vCPU is removed");
        self.check_domain(domain);
    }

    /// Returns a CPU that should schedule again. `here` is the CPU that makes the call.
    pub fn wake(&mut self, slot: VcpuSlot, allowed: CpuSet, here: CpuId) -> Option<CpuId> {
        let owner = self.domains.checked_owner(slot)?;
        self.domains.vcpus[slot].allowed = allowed;
        if self.domains.vcpus[slot].runnable {
            return None;
        }
        self.domains.vcpus[slot].runnable = true;
        let kick = if self.domains[owner].keeps_real_time() {
            self.real.push(slot);
            self.cpus.to_claim(&self.domains, slot, here)
        } else if let Some(cpu) = self.domains[owner].turn_on {
            self.domains.vcpus[slot].woke_mid_turn = true;
            Some(cpu)
        } else {
            policy::skip_sleep(&mut self.domains[owner], &self.timeline);
            let now = self.timeline.lvt_of(&self.domains[owner]);
            self.domains.vcpus[slot].set_timer(Timer::Poll, GuestTime::NEVER);
            advance(&mut self.domains.vcpus[slot].lvt, now);
            advance(&mut self.domains[owner].lvt, now);
            self.timeline.reposition(&self.domains, owner);
            self.cpus.idle.iter().next()
        };
        self.check_domain(owner);
        kick
    }

    /// Returns the CPU that it is running on, which should schedule again.
    pub fn sleep(&mut self, slot: VcpuSlot) -> Option<CpuId> {
        let owner = self.domains.checked_owner(slot)?;
        self.domains.vcpus[slot].runnable = false;
        self.real.remove(slot);
        self.timeline.reposition(&self.domains, owner);
        self.check_domain(owner);
        self.cpus.running(&self.domains, slot)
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
        let Some(owner) = self.domains.checked_owner(slot) else {
            return;
        };
        let deadline = self.domains[owner].oscillator.lvt_at(deadline);
        self.domains.vcpus[slot].set_timer(timer, deadline);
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
        let Some(owner) = self.domains.checked_owner(slot) else {
            return;
        };
        self.domains.vcpus[slot].set_timer(timer, deadline);
        self.timeline.reposition(&self.domains, owner);
        self.check_domain(owner);
    }

    /// Takes effect from the vCPU's next turn. A zero period stops the timer.
    pub fn set_period(&mut self, slot: VcpuSlot, period: Span) {
        let Some(owner) = self.domains.checked_owner(slot) else {
            return;
        };
        let vcpu = &mut self.domains.vcpus[slot];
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
        let Some(owner) = self.domains.checked_owner(slot) else {
            return;
        };
        // A released domain keeps real time, so nothing waits for its frames.
        if self.domains[owner].anchor != Anchor::None {
            return;
        }
        meter.shorten(GuestTime::ZERO);
        self.domains[owner].stamp = meter.read(HostTime::ZERO);
        self.timeline.hold(&mut self.domains, owner);
        self.check_domain(owner);
    }

    /// Records the LVT that the running vCPU's simulator reports. Returns whether its turn should end.
    pub fn report_lvt(&mut self, slot: VcpuSlot, lvt: u64) -> bool {
        let owner = self.domains.checked_owner(slot);
        let waiting = self.domains.waiting(self.real.iter());
        owner.is_some_and(|owner| self.domains[owner].mode == Mode::Real)
            && self.psx.report_lvt(slot, lvt, waiting)
    }

    /// Leaves pure least-LVT-first, for a simulation of what PSX's counters prevent.
    pub fn ignore_gvt_counters(&mut self) {
        self.psx.ignore_gvt_counters();
    }

    /// What holds between calls, for a domain in any mode.
    pub(crate) fn check_domain(&self, slot: DomainSlot) {
        if cfg!(debug_assertions) {
            invariants::check_vcpus(&self.domains, &self.cpus, &self.real, slot);
            invariants::check_mode(&self.domains[slot], &self.timeline, &self.booting, slot);
            invariants::check_clocks(&self.domains, &self.timeline, slot);
        }
    }
}
