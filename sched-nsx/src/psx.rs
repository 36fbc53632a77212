//! PSX: the policy for guests that run a parallel simulation, and keep ordinary clocks.
//!
//! Each vCPU reports its simulator's LVT, and the least runs. On its own that would hang: the least
//! wait for a GVT that needs a message from the others. So a vCPU's `gvt_counter` adds up the
//! turns that it has waited through, and past a threshold it gets one whatever its LVT.
//!
//! The NetWarp dissertation has a queue for each CPU, and two rules: count when a lesser vCPU is put
//! back (against deadlock), and when one is taken from another queue (against livelock). Here all CPUs
//! share one queue, so both are one: count every turn of a lesser vCPU, wherever it ran.

use nsx_abi::{HostTime, Span};

use crate::domain::Mode;
use crate::scheduler::Scheduler;
use crate::slots::{CpuId, VcpuSlot};

/// In ticks for each CPU.
const GVT_THRESHOLD: u64 = 10;

/// What a vCPU that has not joined, or has finished, counts as. It goes before all that have.
const NOT_JOINED: u64 = 0;

pub(crate) struct Psx {
    /// Set and cleared by `Op::SetPolicy`. Checked wherever a real-time vCPU is picked.
    pub is_on: bool,
    gvt_threshold: u64,
}

impl Psx {
    pub const OFF: Self = Self {
        is_on: false,
        gvt_threshold: GVT_THRESHOLD,
    };
}

/// One vCPU's claim to a CPU.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    /// In the guest's own units. Only the order matters.
    lvt: u64,
    gvt_counter: Span,
    /// What is left of a turn that the counter has won. Dom0's interruptions do not forfeit it.
    owed: Span,
}

#[derive(Clone, Copy)]
pub(crate) struct Turn {
    began: HostTime,
    /// The LVT that won it, unless the counter did.
    won_with: Option<u64>,
}

/// Why a vCPU should run. The least goes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    /// It has yet to finish a turn that its counter won.
    Owed,
    /// Its counter has passed the threshold.
    Overdue,
    ByLvt(u64),
}

impl Claim {
    pub const NONE: Self = Self {
        lvt: NOT_JOINED,
        gvt_counter: Span::ZERO,
        owed: Span::ZERO,
    };
}

impl Scheduler {
    /// Leaves pure least-LVT-first, for a simulation of what the counters prevent.
    pub fn ignore_gvt_counters(&mut self) {
        self.psx.gvt_threshold = u64::MAX;
    }

    /// Records the LVT that the running vCPU's simulator reports. Returns whether its turn should end.
    pub fn report_lvt(&mut self, slot: VcpuSlot, lvt: u64) -> bool {
        let Some(owner) = self.checked_owner(slot) else {
            return false;
        };
        if self.domains[owner].mode != Mode::Real {
            return false;
        }
        self.vcpus[slot].claim.lvt = lvt;
        let gives_way = self.psx.is_on
            && self
                .waiting()
                .any(|other| self.vcpus[other].claim.lvt <= lvt);
        if gives_way {
            self.vcpus[slot].claim.owed = Span::ZERO;
        }
        gives_way
    }

    /// Equals go in the queue's order, which is that of their last turns.
    pub(crate) fn first_by_claim(
        &self,
        runnable: impl Iterator<Item = VcpuSlot>,
    ) -> Option<VcpuSlot> {
        runnable.min_by_key(|&slot| match &self.vcpus[slot].claim {
            claim if claim.owed > Span::ZERO => Priority::Owed,
            claim if self.is_overdue(claim) => Priority::Overdue,
            claim => Priority::ByLvt(claim.lvt),
        })
    }

    /// Returns how long it may last.
    pub(crate) fn begin_psx_turn(&mut self, cpu: CpuId, slot: VcpuSlot, now: HostTime) -> Span {
        let (tick, is_overdue) = (self.timeline.tick, self.is_overdue(&self.vcpus[slot].claim));
        let claim = &mut self.vcpus[slot].claim;
        if is_overdue {
            claim.owed = tick;
        }
        let is_owed = claim.owed > Span::ZERO;
        claim.gvt_counter = Span::ZERO;
        self.cpus[cpu].psx_turn = Some(Turn {
            began: now,
            won_with: (!is_owed).then_some(claim.lvt),
        });
        if is_owed { claim.owed } else { tick }
    }

    /// Turns that a counter has won do not count. With many vCPUs they would win each other more
    /// turns, and leave the least none.
    pub(crate) fn end_psx_turn(&mut self, slot: VcpuSlot, turn: Turn, now: HostTime) {
        let (vcpu, length) = (&mut self.vcpus[slot], turn.began.until(now));
        vcpu.claim.owed = if vcpu.runnable {
            vcpu.claim.owed.less(length)
        } else {
            Span::ZERO
        };
        let Some(lvt) = turn.won_with else {
            return;
        };
        for other in self.real.iter() {
            let other = &mut self.vcpus[other];
            if other.on_cpu.is_none() && other.claim.lvt > lvt {
                other.claim.gvt_counter += length;
            }
        }
    }

    pub(crate) fn waiting(&self) -> impl Iterator<Item = VcpuSlot> {
        self.real
            .iter()
            .filter(|&slot| self.vcpus[slot].on_cpu.is_none())
    }

    fn is_overdue(&self, claim: &Claim) -> bool {
        let ticks = self
            .psx
            .gvt_threshold
            .saturating_mul(self.online.0.count_ones().into());
        claim.gvt_counter.as_nanos() >= self.timeline.tick.as_nanos().saturating_mul(ticks)
    }
}
