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

use crate::slots::{CpuSet, MAX_VCPUS, Table, VcpuSlot};

/// In ticks for each CPU.
const GVT_THRESHOLD: u64 = 10;

/// What a vCPU that has not joined, or has finished, counts as. It goes before all that have.
const NOT_JOINED: u64 = 0;

pub(crate) struct Psx {
    /// Set and cleared by `Op::SetPolicy`. Checked wherever a real-time vCPU is picked.
    pub is_on: bool,
    gvt_threshold: u64,
    claims: Table<Claim, MAX_VCPUS>,
}

/// One vCPU's claim to a CPU.
#[derive(Clone, Copy)]
struct Claim {
    /// In the guest's own units. Only the order matters.
    lvt: u64,
    gvt_counter: Span,
    /// What is left of a turn that the counter has won. Dom0's interruptions do not forfeit it.
    owed: Span,
}

#[derive(Clone, Copy)]
pub(crate) struct Turn {
    slot: VcpuSlot,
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
    const NONE: Self = Self {
        lvt: NOT_JOINED,
        gvt_counter: Span::ZERO,
        owed: Span::ZERO,
    };
}

impl Psx {
    pub const OFF: Self = Self {
        is_on: false,
        gvt_threshold: GVT_THRESHOLD,
        claims: Table::filled_with(Claim::NONE),
    };

    pub fn ignore_gvt_counters(&mut self) {
        self.gvt_threshold = u64::MAX;
    }

    pub fn forget(&mut self, slot: VcpuSlot) {
        self.claims[slot] = Claim::NONE;
    }

    /// Returns whether the vCPU should give way to one that is `waiting`.
    pub fn report_lvt(
        &mut self,
        slot: VcpuSlot,
        lvt: u64,
        mut waiting: impl Iterator<Item = VcpuSlot>,
    ) -> bool {
        self.claims[slot].lvt = lvt;
        let gives_way = self.is_on && waiting.any(|other| self.claims[other].lvt <= lvt);
        if gives_way {
            self.claims[slot].owed = Span::ZERO;
        }
        gives_way
    }

    /// Equals go in the queue's order, which is that of their last turns.
    pub fn first(
        &self,
        runnable: impl Iterator<Item = VcpuSlot>,
        tick: Span,
        online: CpuSet,
    ) -> Option<VcpuSlot> {
        runnable.min_by_key(|&slot| match &self.claims[slot] {
            claim if claim.owed > Span::ZERO => Priority::Owed,
            claim if self.is_overdue(claim, tick, online) => Priority::Overdue,
            claim => Priority::ByLvt(claim.lvt),
        })
    }

    /// Also returns how long the turn may last.
    pub fn begin_turn(
        &mut self,
        slot: VcpuSlot,
        now: HostTime,
        tick: Span,
        online: CpuSet,
    ) -> (Turn, Span) {
        let is_overdue = self.is_overdue(&self.claims[slot], tick, online);
        let claim = &mut self.claims[slot];
        if is_overdue {
            claim.owed = tick;
        }
        let is_owed = claim.owed > Span::ZERO;
        claim.gvt_counter = Span::ZERO;
        let turn = Turn {
            slot,
            began: now,
            won_with: (!is_owed).then_some(claim.lvt),
        };
        (turn, if is_owed { claim.owed } else { tick })
    }

    /// Turns that a counter has won do not count. With many vCPUs they would win each other more
    /// turns, and leave the least none.
    pub fn end_turn(
        &mut self,
        turn: Turn,
        now: HostTime,
        is_runnable: bool,
        waiting: impl Iterator<Item = VcpuSlot>,
    ) {
        let (claim, length) = (&mut self.claims[turn.slot], turn.began.until(now));
        claim.owed = match is_runnable {
            true => claim.owed.less(length),
            false => Span::ZERO,
        };
        let Some(lvt) = turn.won_with else {
            return;
        };
        for other in waiting {
            let other = &mut self.claims[other];
            if other.lvt > lvt {
                other.gvt_counter += length;
            }
        }
    }

    fn is_overdue(&self, claim: &Claim, tick: Span, online: CpuSet) -> bool {
        let ticks = self
            .gvt_threshold
            .saturating_mul(online.0.count_ones().into());
        claim.gvt_counter.as_nanos() >= tick.as_nanos().saturating_mul(ticks)
    }
}
