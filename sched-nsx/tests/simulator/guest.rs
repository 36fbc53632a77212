//! Guests that compute, sleep, send frames and interrupt their siblings at random.

use std::collections::BTreeMap;

use nsx_abi::control::Op;
use nsx_abi::{GuestTime, Span, VirtualTime};
use rand::Rng;
use rand::seq::IndexedRandom;
use sched_nsx::{DomainSlot, Timer, VcpuSlot};

use crate::dilation::Account;
use crate::dom0::Work;
use crate::machine::Machine;

/// On its own clock, a node says that it is ready at the first, and time 0 is at the second.
const READY: GuestTime = GuestTime::from_nanos(300_000);
pub const ZERO: GuestTime = GuestTime::from_nanos(2_000_000_000);

pub struct Node {
    pub slot: DomainSlot,
    pub vcpus: Vec<VcpuSlot>,
    /// Of every frame into this node.
    pub latency: Span,
    pub last_read: GuestTime,
    /// No later read may be before this: the node has been told of something that happened then.
    pub not_before: GuestTime,
    pub is_halted: bool,
    pub frozen_at: Option<VirtualTime>,
    /// Its clock last jumped to this time, past any timer that was due.
    pub thawed_at: VirtualTime,
    pub account: Account,
    is_ready: bool,
    deadlines: BTreeMap<VcpuSlot, GuestTime>,
}

pub fn on_timeline(time: GuestTime) -> VirtualTime {
    VirtualTime::ZERO + ZERO.until(time)
}

impl Machine {
    pub fn add_node(&mut self) {
        let slot = self.nsx.add_domain(false).unwrap();
        let vcpus = (0..*[1, 1, 2, 4].choose(&mut self.random).unwrap())
            .map(|number| self.nsx.add_vcpu(slot, number));
        let vcpus: Vec<_> = vcpus.map(Option::unwrap).collect();
        let latency = Span::from_micros(*[3, 40, 700, 25_000].choose(&mut self.random).unwrap());
        let node = Some(self.nodes.len());
        self.nodes.push(Node {
            slot,
            vcpus: vcpus.clone(),
            latency,
            last_read: GuestTime::ZERO,
            not_before: GuestTime::ZERO,
            is_halted: false,
            frozen_at: None,
            thawed_at: VirtualTime::ZERO,
            account: Account::default(),
            is_ready: false,
            deadlines: BTreeMap::new(),
        });
        self.control(Op::Attach, node, 0);
        self.control(Op::SetLookahead, node, latency.as_nanos());
        vcpus.into_iter().for_each(|vcpu| self.wake(vcpu, 0));
    }

    fn node_of(&self, vcpu: VcpuSlot) -> usize {
        self.nodes
            .iter()
            .position(|node| node.vcpus.contains(&vcpu))
            .unwrap()
    }

    pub fn fire(&mut self, vcpu: VcpuSlot, cpu: usize) {
        let index = self.node_of(vcpu);
        let deadline = self.nodes[index]
            .deadlines
            .remove(&vcpu)
            .expect("no timer was set");
        if self.nodes[index].is_halted {
            return;
        }
        let lvt = self.control(Op::Read, Some(index), 0).reading.lvt;
        assert!(lvt >= on_timeline(deadline), "a timer fired early");
        if self.is_exact && self.nodes[index].vcpus.len() == 1 {
            assert_eq!(
                lvt,
                on_timeline(deadline).max(self.nodes[index].thawed_at),
                "a timer fired late"
            );
        }
        self.tally.timers += 1;
        self.wake(vcpu, cpu);
    }

    pub fn run_guest(&mut self, vcpu: VcpuSlot, cpu: usize) {
        let index = self.node_of(vcpu);
        let meter = &mut self.cpus[cpu].meter;
        let (began, time_before) = (self.now, meter.read(self.now));
        let Some(end) = meter.start(self.now) else {
            self.cpus[cpu].must_schedule = true;
            return;
        };
        // The timer interrupt may be late.
        let interrupt = end + Span::from_nanos(self.random.random_range(0..3_000));
        self.now = interrupt.min(self.now + Span::from_nanos(self.random.random_range(1..60_000)));
        meter.stop(self.now);
        let time = meter.read(self.now);

        let node = &mut self.nodes[index];
        assert!(
            !node.is_halted && node.frozen_at.is_none(),
            "a stopped node ran"
        );
        assert!(time >= node.last_read, "a clock went back");
        assert!(
            time >= node.not_before,
            "a frame was seen before it was due"
        );
        assert!(
            on_timeline(time) <= self.dom0.limit,
            "a clock passed the limit"
        );
        node.last_read = time;
        // With siblings, what a vCPU reads is not its own clock.
        if node.vcpus.len() == 1 && time_before >= ZERO {
            let (in_turn, past_turn) = (began.until(self.now.min(end)), end.until(self.now));
            node.account
                .check(in_turn, past_turn, time_before.until(time));
        }
        if !node.is_ready {
            node.is_ready = time >= READY;
            if node.is_ready {
                self.notify(vcpu, cpu, Work::Ready(index));
            }
        } else if time < ZERO {
            self.sleep_until(vcpu, cpu, ZERO);
        } else {
            self.act(index, vcpu, cpu, time);
        }
    }

    fn act(&mut self, from: usize, vcpu: VcpuSlot, cpu: usize, time: GuestTime) {
        match self.random.random_range(0..2000) {
            0 => self.halt(from),
            1..300 => {
                let to = self.random.random_range(0..self.nodes.len());
                let sent = on_timeline(time);
                self.notify(vcpu, cpu, Work::Frame { from, to, sent });
            }
            300..600 => {
                let sleep = Span::from_nanos(self.random.random_range(0..2_000_000));
                self.sleep_until(vcpu, cpu, time + sleep);
            }
            600..630 => self.block(vcpu, cpu),
            630..800 => {
                let sibling = *self.nodes[from].vcpus.choose(&mut self.random).unwrap();
                self.wake(sibling, cpu);
            }
            _ => {}
        }
    }

    fn sleep_until(&mut self, vcpu: VcpuSlot, cpu: usize, deadline: GuestTime) {
        let index = self.node_of(vcpu);
        self.nodes[index].deadlines.insert(vcpu, deadline);
        self.nsx
            .set_timer(vcpu, Timer::OneShot, deadline, &mut self.cpus[cpu].meter);
        self.block(vcpu, cpu);
    }

    fn notify(&mut self, vcpu: VcpuSlot, cpu: usize, work: Work) {
        self.nsx.notify(vcpu, &mut self.cpus[cpu].meter);
        self.tell_dom0(work, cpu);
    }

    fn halt(&mut self, index: usize) {
        for vcpu in self.nodes[index].vcpus.clone() {
            self.runnable.insert(vcpu, false);
            let cpu = self.nsx.sleep(vcpu);
            self.kick(cpu);
        }
        self.nsx.halt(self.nodes[index].slot);
        self.nodes[index].is_halted = true;
        self.tally.halts += 1;
    }
}
