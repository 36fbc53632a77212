//! Xen's part: CPUs that schedule when they are told to, and only then.

use std::collections::BTreeMap;

use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op, Policy};
use nsx_abi::{HostTime, Span};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sched_nsx::{CpuId, CpuSet, Decision, Meter, Previous, Scheduler, VcpuSlot};

use crate::dom0::Dom0;
use crate::guest::Node;

const MAX_STEPS: u32 = 2_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub frames: u64,
    pub timers: u64,
    pub halts: u64,
    pub thaws: u64,
}

#[derive(Default)]
pub struct Cpu {
    pub running: Option<VcpuSlot>,
    pub meter: Meter,
    pub must_schedule: bool,
    alarm: Option<HostTime>,
    saving: Option<VcpuSlot>,
    /// A timer to fire or an alert to raise, which Xen does without the scheduler's lock.
    deferred_work: Option<Decision>,
}

pub struct Machine {
    pub random: ChaCha8Rng,
    pub nsx: Box<Scheduler>,
    pub now: HostTime,
    pub cpus: Vec<Cpu>,
    pub runnable: BTreeMap<VcpuSlot, bool>,
    pub dom0: Dom0,
    pub nodes: Vec<Node>,
    pub tally: Tally,
    /// The other policies promise only that clocks go forward and reach each limit.
    pub is_exact: bool,
}

impl Machine {
    pub fn new(seed: u64, policy: Policy) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut nsx = Box::new(Scheduler::new());
        let cpus = (0..random.random_range(1..=3)).map(|cpu| {
            nsx.set_online(CpuId(cpu), true);
            Cpu::default()
        });
        let mut machine = Self {
            cpus: cpus.collect(),
            dom0: Dom0::new(&mut nsx),
            nsx,
            random,
            now: HostTime::ZERO,
            runnable: BTreeMap::new(),
            nodes: Vec::new(),
            tally: Tally::default(),
            is_exact: policy == Policy::Exact,
        };
        machine.control(Op::SetExclusive, None, u64::from(seed % 5 == 4));
        if seed % 4 == 3 {
            machine.dom0.has_other_work = true;
            machine.alert_dom0(0);
            machine.control(Op::Busy, None, 0);
        }
        machine.control(Op::SetPolicy, None, policy as u64);
        for _ in 0..machine.random.random_range(1..=6) {
            machine.add_node();
        }
        machine
    }

    pub fn run(mut self) -> Tally {
        for _ in 0..MAX_STEPS {
            if self.dom0.is_done() {
                return self.tally;
            }
            let busy: Vec<usize> = (0..self.cpus.len())
                .filter(|&cpu| self.has_work(cpu))
                .collect();
            if busy.is_empty() {
                let alarm = self.cpus.iter().filter_map(|cpu| cpu.alarm).min();
                self.now = alarm.expect("deadlock: every CPU is idle for good");
            } else {
                let cpu = busy[self.random.random_range(0..busy.len())];
                self.now += Span::from_nanos(self.random.random_range(0..500));
                self.step(cpu);
            }
        }
        panic!("livelock: the last limit was not reached");
    }

    fn has_work(&self, cpu: usize) -> bool {
        let cpu = &self.cpus[cpu];
        let is_alarmed = cpu.alarm.is_some_and(|alarm| alarm <= self.now);
        cpu.running.is_some()
            || cpu.must_schedule
            || cpu.saving.is_some()
            || cpu.deferred_work.is_some()
            || is_alarmed
    }

    fn step(&mut self, cpu: usize) {
        if let Some(vcpu) = self.cpus[cpu].saving.take() {
            let idle = self.nsx.context_saved(vcpu, self.now);
            self.kick(idle);
        } else if let Some(work) = self.cpus[cpu].deferred_work.take() {
            if work.alert {
                self.alert_dom0(cpu);
            }
            if let Some((vcpu, _)) = work.fire {
                self.fire(vcpu, cpu);
            }
            self.cpus[cpu].must_schedule = true;
        } else {
            match self.cpus[cpu]
                .running
                .filter(|_| !self.cpus[cpu].must_schedule)
            {
                None => self.schedule(cpu),
                Some(vcpu) if vcpu == self.dom0.vcpu => self.run_dom0(cpu),
                Some(vcpu) => self.run_guest(vcpu, cpu),
            }
        }
    }

    fn schedule(&mut self, cpu: usize) {
        let before = self.cpus[cpu].running.take();
        let previous = match before.is_some_and(|vcpu| self.runnable[&vcpu]) {
            true => Previous::Runnable,
            false => Previous::Blocked,
        };
        let decision = self
            .nsx
            .schedule(id(cpu), self.now, previous, &mut self.cpus[cpu].meter);
        if let Some(vcpu) = decision.run {
            assert!(self.runnable[&vcpu], "a blocked vCPU was picked");
            let is_elsewhere =
                |other: &Cpu| other.running == Some(vcpu) || other.saving == Some(vcpu);
            assert!(!self.cpus.iter().any(is_elsewhere), "a vCPU is on two CPUs");
        }
        let state = &mut self.cpus[cpu];
        state.running = decision.run;
        state.must_schedule = false;
        state.saving = before.filter(|_| before != decision.run);
        state.alarm = Some(decision.until).filter(|&until| until != HostTime::NEVER);
        state.deferred_work = Some(decision).filter(|_| decision.alert || decision.fire.is_some());
        self.kick(decision.kick);
    }

    pub fn kick(&mut self, cpu: Option<CpuId>) {
        if let Some(cpu) = cpu {
            self.cpus[usize::from(cpu.0)].must_schedule = true;
        }
    }

    pub fn wake(&mut self, vcpu: VcpuSlot, here: usize) {
        if self.runnable.insert(vcpu, true) != Some(true) {
            let cpu = self.nsx.wake(vcpu, CpuSet(u64::MAX), id(here));
            self.kick(cpu);
        }
    }

    pub fn block(&mut self, vcpu: VcpuSlot, cpu: usize) {
        self.runnable.insert(vcpu, false);
        self.cpus[cpu].must_schedule = true;
    }

    pub fn control(&mut self, op: Op, node: Option<usize>, value: u64) -> Call {
        let mut call = Call::new(op, node.map_or(NSX_NO_DOMAIN, |_| 1), value);
        self.nsx
            .control(&mut call, node.map(|node| self.nodes[node].slot));
        assert_eq!(call.fault, 0, "{op:?} with {value}");
        call
    }
}

fn id(cpu: usize) -> CpuId {
    CpuId(cpu.try_into().unwrap())
}
