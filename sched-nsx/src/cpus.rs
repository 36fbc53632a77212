//! The physical CPUs: which are online, which are idle, and whose turn it is on each.

use nsx_abi::VirtualTime;

use crate::domains::Domains;
use crate::psx;
use crate::slots::{CpuId, CpuSet, MAX_CPUS, Table, VcpuSlot};

#[derive(Clone, Copy)]
pub(crate) struct Turn {
    /// Set by `schedule`, and cleared by `vacate`.
    pub running: Option<VcpuSlot>,
    /// How far along the timeline this turn may get.
    pub reach: VirtualTime,
    pub psx: Option<psx::Turn>,
}

impl Turn {
    pub const IDLE: Self = Self {
        running: None,
        reach: VirtualTime::ZERO,
        psx: None,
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
    pub fn next(self) -> Self {
        match self {
            Self::Real => Self::Booting,
            Self::Booting => Self::Joined,
            Self::Joined => Self::Real,
        }
    }
}

pub(crate) struct Cpus {
    pub turns: Table<Turn, MAX_CPUS>,
    /// Set and cleared by `set_online`. Checked when a waking vCPU looks for a CPU.
    pub online: CpuSet,
    /// CPUs that run no vCPU. Set by `vacate`, cleared by `schedule`, and checked to find one to kick.
    pub idle: CpuSet,
    /// CPUs with deferred work: a timer, a frame, or an alert. Set by
    /// `schedule`, and cleared by that CPU's next `vacate`. Checked by `step_within_bounds` and
    /// `dom0_is_idle`, so that no node steps and SYS-LVT stands until the work is done.
    pub deferring: CpuSet,
    /// The class that is asked first for a vCPU to run. Each `schedule` moves it on.
    pub first_class: Class,
    /// Only one CPU may work at a time. Set and cleared by `Op::SetExclusive`. Checked by `choose`.
    pub exclusive: bool,
}

impl Cpus {
    pub const OFFLINE: Self = Self {
        turns: Table::filled_with(Turn::IDLE),
        online: CpuSet(0),
        idle: CpuSet(0),
        deferring: CpuSet(0),
        first_class: Class::Real,
        exclusive: false,
    };

    /// Whether a CPU that the caller names is in range. It is the caller's bug if not.
    pub fn accepts(&self, cpu: CpuId) -> bool {
        let exists = self.turns.get(cpu).is_some();
        debug_assert!(exists, "the caller names {cpu:?}, which is no CPU");
        exists
    }

    pub fn set_online(&mut self, cpu: CpuId, online: bool) {
        self.online.set(cpu, online);
        self.idle.set(cpu, online);
        self.deferring.set(cpu, false);
    }

    /// Leaves the CPU idle, and returns the turn that it had.
    pub fn vacate(&mut self, cpu: CpuId) -> Turn {
        self.deferring.set(cpu, false);
        self.idle.set(cpu, true);
        core::mem::replace(&mut self.turns[cpu], Turn::IDLE)
    }

    /// The CPU on which the vCPU has its turn.
    pub fn running(&self, domains: &Domains, slot: VcpuSlot) -> Option<CpuId> {
        let on_cpu = domains.vcpus[slot].on_cpu;
        on_cpu.filter(|&cpu| self.turns[cpu].running == Some(slot))
    }

    /// An idle CPU if there is one. Dom0 may also take one from any other domain.
    pub fn to_claim(&self, domains: &Domains, slot: VcpuSlot, here: CpuId) -> Option<CpuId> {
        let allowed = domains.vcpus[slot].allowed.0 & self.online.0;
        let nearest = |cpus: CpuSet| cpus.contains(here).then_some(here).or(cpus.iter().next());
        let mut takeable = CpuSet(0);
        if domains.is_control(slot) {
            for cpu in CpuSet(allowed).iter() {
                let running = self.turns[cpu].running;
                takeable.set(cpu, running.is_none_or(|other| !domains.is_control(other)));
            }
        }
        nearest(CpuSet(allowed & self.idle.0)).or(nearest(takeable))
    }
}
