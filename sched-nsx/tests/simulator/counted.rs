//! The rig in QEMU: one CPU, the counted meter and the direct path. The guests follow one seed, and
//! all that they must not see follows another: interrupts, ticks, pauses and Dom0's other wakings.

use std::collections::{BTreeSet, VecDeque};

use nsx_abi::control::{Call, NSX_NO_DOMAIN, Op};
use nsx_abi::{GuestTime, HostTime, Span, VirtualTime};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sched_nsx::{CpuId, CpuSet, DomainSlot, Meter, Previous, Scheduler, Timer, VcpuSlot};

const CPU: CpuId = CpuId(0);
const NOW: HostTime = HostTime::ZERO;
const END: VirtualTime = VirtualTime::from_nanos(5_000_000);
const TRAP_PRICE: Span = Span::from_nanos(101);
const MAX_STEPS: u32 = 5_000_000;

/// At each trap: the time, the vCPU's number, and how many frames have come.
type Trace = Vec<(GuestTime, usize, usize)>;

struct Node {
    slot: DomainSlot,
    /// Each with the instructions until its next trap.
    vcpus: Vec<(VcpuSlot, u64)>,
    latency: Span,
    random: ChaCha8Rng,
    coming: VecDeque<VirtualTime>,
    received: usize,
    trace: Trace,
}

struct Rig {
    nsx: Box<Scheduler>,
    meter: Meter,
    dom0: VcpuSlot,
    nodes: Vec<Node>,
    /// When each undecided frame was sent, its number, and its receiver.
    log: BTreeSet<(VirtualTime, usize, usize)>,
    frames: usize,
    leaps: usize,
    watcher: ChaCha8Rng,
}

impl Rig {
    fn new(seed: u64, watcher: u64) -> Self {
        let mut nsx = Box::new(Scheduler::new());
        nsx.set_online(CPU, true);
        let control = nsx.add_domain(true).unwrap();
        let mut rig = Self {
            dom0: nsx.add_vcpu(control, 0).unwrap(),
            nsx,
            meter: Meter::default(),
            nodes: Vec::new(),
            log: BTreeSet::new(),
            frames: 0,
            leaps: 0,
            watcher: ChaCha8Rng::seed_from_u64(watcher),
        };
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        for _ in 0..random.random_range(2..=5) {
            rig.add_node(ChaCha8Rng::from_rng(&mut random));
        }
        rig.wake(rig.dom0);
        rig
    }

    fn add_node(&mut self, mut random: ChaCha8Rng) {
        let slot = self.nsx.add_domain(false).unwrap();
        let numbers = 0..*[1, 1, 3].choose(&mut random).unwrap();
        let vcpus = Vec::from_iter(numbers.map(|n| (self.nsx.add_vcpu(slot, n).unwrap(), 0)));
        let latency = *[2000, 30_000, 300_000, 2_000_000]
            .choose(&mut random)
            .unwrap();
        let dilation = *[1_000_000, 50_000, 3_333_333].choose(&mut random).unwrap();
        for (op, value) in [
            (Op::Attach, 0),
            (Op::SetLookahead, latency),
            (Op::SetDilation, dilation),
            (Op::Join, 0),
        ] {
            self.control(op, Some(slot), value);
        }
        vcpus.iter().for_each(|&(vcpu, _)| self.wake(vcpu));
        self.nodes.push(Node {
            slot,
            vcpus,
            latency: Span::from_nanos(latency),
            random,
            coming: VecDeque::new(),
            received: 0,
            trace: Trace::new(),
        });
    }

    fn control(&mut self, op: Op, slot: Option<DomainSlot>, value: u64) {
        let mut call = Call::new(op, slot.map_or(NSX_NO_DOMAIN, |_| 1), value);
        self.nsx.control(&mut call, slot);
        assert_eq!(call.fault, 0, "{op:?} with {value}");
    }

    fn wake(&mut self, vcpu: VcpuSlot) {
        self.nsx.wake(vcpu, CpuSet(u64::MAX), CPU);
    }

    /// Also returns how many frames came by a leap.
    fn run(mut self) -> (Vec<Trace>, usize) {
        let mut previous = Previous::Blocked;
        for _ in 0..MAX_STEPS {
            if self.nsx.progress().sys_lvt == END {
                let traces = self.nodes.into_iter().map(|node| node.trace);
                return (traces.collect(), self.leaps);
            }
            let decision = self.nsx.schedule(CPU, NOW, previous, &mut self.meter);
            assert!(decision.run.is_some() || decision.defers_work(), "deadlock");
            if decision.alert || self.watcher.random_ratio(1, 200) {
                self.wake(self.dom0);
            }
            if let Some((vcpu, _)) = decision.fire {
                self.wake(vcpu);
            }
            if let Some(slot) = decision.receive {
                self.receive(slot);
            }
            previous = match decision.run {
                Some(vcpu) if vcpu != self.dom0 => self.run_guest(vcpu),
                Some(_) => self.run_dom0(),
                None => Previous::Blocked,
            };
        }
        panic!("livelock");
    }

    /// A frame at an odd time stands for one in a burst, for which the card holds its interrupt back.
    fn receive(&mut self, slot: DomainSlot) {
        let node = self.nodes.iter_mut().find(|node| node.slot == slot);
        let node = node.unwrap();
        let mut clock = self.nsx.clock(slot);
        loop {
            assert_eq!(clock, node.coming.pop_front(), "not on time");
            node.received += 1;
            let next = node.coming.front().copied().unwrap_or(VirtualTime::NEVER);
            let is_holding = clock.unwrap().as_nanos() % 2 == 1;
            let tries = is_holding && self.watcher.random();
            clock = tries
                .then(|| self.nsx.leap_to_arrival(slot, next))
                .flatten();
            if clock.is_none() {
                self.nsx.set_arrival(slot, next);
                let first_vcpu = node.vcpus[0].0;
                if !is_holding {
                    self.wake(first_vcpu);
                }
                return;
            }
            self.leaps += 1;
        }
    }

    fn run_guest(&mut self, vcpu: VcpuSlot) -> Previous {
        let place = |(index, node): (usize, &Node)| {
            Some((index, node.vcpus.iter().position(|own| own.0 == vcpu)?))
        };
        let (index, number) = self.nodes.iter().enumerate().find_map(place).unwrap();
        loop {
            let interrupt = self.watcher.random_range(1..100_000);
            let most = self.meter.start_count().instructions.min(interrupt);
            let left = &mut self.nodes[index].vcpus[number].1;
            if *left >= most {
                *left -= most;
                self.meter.stop_count(Span::from_nanos(most), Span::ZERO);
                return Previous::Runnable;
            }
            self.meter.stop_count(Span::from_nanos(*left), TRAP_PRICE);
            if let Some(previous) = self.trap(index, number) {
                return previous;
            }
        }
    }

    /// Some if it ends the turn.
    fn trap(&mut self, index: usize, number: usize) -> Option<Previous> {
        let (time, nodes) = (self.meter.read(NOW), self.nodes.len());
        let node = &mut self.nodes[index];
        node.trace.push((time, number, node.received));
        node.vcpus[number].1 = node.random.random_range(0..20_000);
        let vcpu = node.vcpus[number].0;
        match node.random.random_range(0..10) {
            0..3 => {
                let to = (index + node.random.random_range(1..nodes)) % nodes;
                let sent = self.nsx.send(vcpu, false, &mut self.meter).unwrap();
                self.log.insert((sent, self.frames, to));
                self.frames += 1;
                None
            }
            3..5 => {
                let deadline = time + Span::from_nanos(node.random.random_range(0..300_000));
                self.nsx
                    .set_timer(vcpu, Timer::OneShot, deadline, &mut self.meter);
                Some(Previous::Blocked)
            }
            5 => {
                let sibling = node.vcpus.choose(&mut node.random).unwrap().0;
                self.wake(sibling);
                Some(Previous::Runnable)
            }
            _ => None,
        }
    }

    fn run_dom0(&mut self) -> Previous {
        let progress = self.nsx.progress();
        let mut sent_until = progress.sent_until;
        while let Some(&(sent, _, to)) = self.log.first().filter(|frame| frame.0 < sent_until) {
            self.log.pop_first();
            let node = &mut self.nodes[to];
            node.coming.push_back(sent + node.latency);
            self.nsx.set_arrival(node.slot, node.coming[0]);
            sent_until = sent_until.min(sent + node.latency);
        }
        let undecided = self.log.first().map_or(VirtualTime::NEVER, |frame| frame.0);
        self.nsx.decide(progress.sys_lvt, undecided);
        if progress.sys_lvt == progress.limit {
            let limit = progress.limit + Span::from_nanos(self.watcher.random_range(1..2_000_000));
            let tick = self.watcher.random_range(10_000..2_000_000);
            self.control(Op::SetLimit, None, limit.min(END).as_nanos());
            self.control(Op::SetTick, None, tick);
        } else if self.watcher.random_ratio(1, 100) {
            self.control(Op::Pause, None, 0);
        }
        Previous::Blocked
    }
}

#[test]
fn guests_see_the_same_times_wherever_their_turns_end() {
    let (mut frames, mut all_leaps) = (0, 0);
    for seed in 0..60 {
        let [one, other] = [1, 2].map(|watcher| {
            let traces = std::panic::catch_unwind(|| Rig::new(seed, watcher).run());
            let (traces, leaps) = traces.unwrap_or_else(|_| panic!("seed {seed} failed"));
            all_leaps += leaps;
            traces
        });
        for (one, other) in one.iter().zip(&other) {
            let difference = one.iter().zip(other).find(|(one, other)| one != other);
            assert_eq!((difference, one.len()), (None, other.len()), "seed {seed}");
            frames += one.last().map_or(0, |trap| trap.2);
        }
    }
    assert!(frames > 3000 && all_leaps > 100, "{frames} {all_leaps}");
}
