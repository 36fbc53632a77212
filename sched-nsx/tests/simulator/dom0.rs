//! Dom0's part: it stamps and delivers frames one step at a time, and moves the limit.

use std::collections::{BTreeSet, VecDeque};

use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Span, VirtualTime};
use rand::Rng;
use sched_nsx::{Scheduler, VcpuSlot};

use crate::guest::{ZERO, on_timeline};
use crate::machine::Machine;

const LIMITS: u32 = 8;

pub enum Work {
    Ready(usize),
    Frame {
        from: usize,
        to: usize,
        sent: VirtualTime,
    },
    Alert,
    /// Comes after the deliveries at that time.
    Limit(VirtualTime),
    /// A released frame reaches the node a little after its due time has been cleared.
    Deliver(usize, VirtualTime),
}

pub struct Dom0 {
    pub vcpu: VcpuSlot,
    pub limit: VirtualTime,
    sys_lvt: VirtualTime,
    /// As on a real host: it is never idle, so it settles when it has handled all of the nodes' work.
    pub has_other_work: bool,
    limits_reached: u32,
    work: VecDeque<Work>,
    /// Due time and receiver.
    in_flight: BTreeSet<(VirtualTime, usize)>,
}

impl Dom0 {
    pub fn new(nsx: &mut Scheduler) -> Self {
        let domain = nsx.add_domain(true).unwrap();
        Self {
            vcpu: nsx.add_vcpu(domain, 0).unwrap(),
            limit: VirtualTime::ZERO,
            sys_lvt: VirtualTime::ZERO,
            has_other_work: false,
            limits_reached: 0,
            work: VecDeque::new(),
            in_flight: BTreeSet::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.limits_reached > LIMITS
    }
}

impl Machine {
    pub fn tell_dom0(&mut self, work: Work, cpu: usize) {
        self.dom0.work.push_back(work);
        self.wake(self.dom0.vcpu, cpu);
    }

    pub fn alert_dom0(&mut self, cpu: usize) {
        self.tell_dom0(Work::Alert, cpu);
    }

    pub fn run_dom0(&mut self, cpu: usize) {
        if self.dom0.has_other_work {
            let notices = self.control(Op::Busy, None, 0).timeline.notices;
            if self.dom0.work.is_empty() {
                self.control(Op::Settle, None, notices);
                self.cpus[cpu].must_schedule = true;
                self.now += Span::from_micros(100);
                return;
            }
        }
        match self.dom0.work.pop_front() {
            None => self.block(self.dom0.vcpu, cpu),
            Some(Work::Ready(node)) => {
                self.control(Op::Join, Some(node), ZERO.as_nanos());
                self.dilate(node);
            }
            Some(Work::Frame { from, to, sent }) => {
                let sender = self.control(Op::Read, Some(from), 0).reading;
                let sent = if self.is_exact { sent } else { sender.stamp };
                assert_eq!(
                    (sender.stamp, sender.held),
                    (sent, 1),
                    "a frame lost its stamp"
                );
                self.dom0
                    .in_flight
                    .insert((sent + self.nodes[to].latency, to));
                self.announce_due(to);
            }
            Some(Work::Alert) => self.on_alert(),
            Some(Work::Limit(time)) if time == self.dom0.limit => self.on_limit(),
            Some(Work::Limit(_)) => {}
            Some(Work::Deliver(node, _))
                if self.nodes[node].is_halted || self.nodes[node].frozen_at.is_some() => {}
            Some(Work::Deliver(node, _)) if !self.is_exact => {
                self.wake(self.nodes[node].vcpus[0], cpu)
            }
            Some(Work::Deliver(node, due)) => {
                let lvt = self.control(Op::Read, Some(node), 0).reading.lvt;
                assert_eq!(lvt, due, "a frame was not on time");
                assert!(on_timeline(self.nodes[node].last_read) <= due);
                self.nodes[node].not_before = ZERO + VirtualTime::ZERO.until(due);
                self.tally.frames += 1;
                self.wake(self.nodes[node].vcpus[0], cpu);
            }
        }
    }

    fn announce_due(&mut self, node: usize) {
        let sys_lvt = self.control(Op::Read, None, 0).timeline.sys_lvt;
        let next = self.dom0.in_flight.iter().find(|(_, to)| *to == node);
        let due = next.map_or(VirtualTime::NEVER, |(due, _)| *due);
        self.control(Op::SetDue, Some(node), due.max(sys_lvt).as_nanos());
    }

    fn on_alert(&mut self) {
        let sys_lvt = self.control(Op::Read, None, 0).timeline.sys_lvt;
        assert!(sys_lvt >= self.dom0.sys_lvt && sys_lvt <= self.dom0.limit);
        self.dom0.sys_lvt = sys_lvt;
        while let Some(&(due, node)) = self
            .dom0
            .in_flight
            .first()
            .filter(|(due, _)| *due <= sys_lvt)
        {
            self.dom0.in_flight.pop_first();
            self.announce_due(node);
            self.dom0.work.push_back(Work::Deliver(node, due));
        }
        if sys_lvt == self.dom0.limit {
            self.dom0.work.push_back(Work::Limit(sys_lvt));
        } else if self.random.random_ratio(1, 50) {
            self.dom0.limit = self.control(Op::Pause, None, 0).timeline.limit;
        }
    }

    fn on_limit(&mut self) {
        if !self.is_exact {
            self.control(Op::PullUp, None, 0);
        }
        for node in 0..self.nodes.len() {
            for vcpu in 0..self.nodes[node].vcpus.len() {
                let reading = self.control(Op::Read, Some(node), vcpu as u64).reading;
                match DomainState::from_number(reading.state).unwrap() {
                    DomainState::Booting => return,
                    DomainState::Joined => {
                        assert_eq!([reading.lvt, reading.vcpu_lvt], [self.dom0.limit; 2])
                    }
                    DomainState::Frozen if self.is_exact => {
                        assert_eq!(Some(reading.lvt), self.nodes[node].frozen_at)
                    }
                    _ => {}
                }
            }
        }
        self.change_a_node();
        self.dom0.limits_reached += 1;
        self.dom0.limit += Span::from_nanos(self.random.random_range(1..5_000_000));
        self.control(Op::SetLimit, None, self.dom0.limit.as_nanos());
        let tick = self.random.random_range(10_000..2_000_000);
        self.control(Op::SetTick, None, tick);
    }
}
