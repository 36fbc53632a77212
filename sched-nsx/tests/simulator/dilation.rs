//! Factors from the whole range, and the check that a clock moves by its CPU time over its factor.

use nsx_abi::control::{Call, Op};
use nsx_abi::{HostTime, Span};
use rand::Rng;
use sched_nsx::{CpuId, CpuSet, Meter, Previous, Scheduler};

use crate::machine::Machine;

/// Factors are in millionths.
const ONE: u64 = 1_000_000;
const MIN: u64 = ONE / 100;
const MAX: u64 = ONE * 10_000;

/// A node's work since its factor was set, in nanoseconds.
#[derive(Default)]
pub struct Account {
    factor: u64,
    min_cpu: u64,
    max_cpu: u64,
    clock: u64,
}

impl Account {
    /// Work past the end of a turn may be free, and each turn may round off a nanosecond of CPU.
    pub fn check(&mut self, in_turn: Span, past_turn: Span, moved: Span) {
        self.min_cpu += in_turn.as_nanos().saturating_sub(1);
        self.max_cpu += (in_turn + past_turn).as_nanos();
        self.clock += moved.as_nanos();
        let [least, most] = [self.min_cpu, self.max_cpu].map(|cpu| cpu * ONE / self.factor);
        assert!(
            (least..=most + 1).contains(&self.clock),
            "at a factor of {} millionths, work moved the clock by {} ns, not {least} to {most}",
            self.factor,
            self.clock
        );
    }
}

impl Machine {
    pub fn dilate(&mut self, node: usize) {
        let factor = match self.random.random_range(0..8) {
            0 | 1 => ONE,
            2 => MIN,
            3 => MAX,
            _ => {
                let decade = MIN * 10_u64.pow(self.random.random_range(0..6));
                self.random.random_range(decade..10 * decade)
            }
        };
        self.nodes[node].account = Account {
            factor,
            ..Account::default()
        };
        self.control(Op::SetDilation, Some(node), factor);
    }
}

/// What the clock of a lone node reads after these turns. Each has a factor and some CPU time,
/// and ends at a frame.
fn clock_after(turns: impl IntoIterator<Item = (u64, u64)>) -> u64 {
    let (mut nsx, cpu) = (Box::new(Scheduler::new()), CpuId(0));
    nsx.set_online(cpu, true);
    let domain = nsx.add_domain(false);
    let vcpu = nsx.add_vcpu(domain.unwrap(), 0).unwrap();
    nsx.control(&mut Call::new(Op::Attach, 1, 0), domain);
    nsx.wake(vcpu, CpuSet(1), cpu);
    let (mut now, mut meter) = (HostTime::ZERO, Meter::default());
    for (factor, nanos) in turns {
        nsx.control(&mut Call::new(Op::SetDilation, 1, factor), domain);
        let decision = nsx.schedule(cpu, now, Previous::Runnable, &mut meter);
        assert_eq!(decision.run, Some(vcpu));
        meter.start(now);
        now += Span::from_nanos(nanos);
        meter.stop(now);
        nsx.notify(vcpu, &mut meter);
    }
    meter.read(now).as_nanos()
}

#[test]
fn turns_too_short_to_move_the_clock_add_up() {
    assert_eq!(clock_after(vec![(MAX, 8250); 2000]), 1650);
}

#[test]
fn what_one_factor_carries_over_is_not_magnified_by_the_next() {
    assert_eq!(clock_after([(MAX, 9999), (MIN, 5)]), 500);
}
