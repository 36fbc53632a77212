use nsx_abi::control::DomainState;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::fakes::Done::{Delivered, Discarded, Injected};
use crate::fakes::{FakePath, FakeXen, ms, plan};

const A: NodeId = NodeId(0);
const B: NodeId = NodeId(1);
const C: NodeId = NodeId(2);
const NEVER: u64 = u64::MAX;

fn domain(id: NodeId) -> DomainId {
    DomainId(u32::from(id.0) + 10)
}

/// Three nodes, with these lines in `[network]`.
fn job(network: &str) -> Job {
    Job {
        plan: plan(&format!(
            "stop = '1h'\n[network]\n{network}\n[[node]]\nname = 'n'\ncount = 3"
        )),
        pause_at: VirtualTime::NEVER,
        awaits_branch: false,
        capture: false,
        sync_mode: None,
    }
}

fn bytes(to: Option<NodeId>) -> Vec<u8> {
    let mut bytes = to.map_or([0xff; 6], |to| to.mac().0).to_vec();
    bytes.resize(100, 0);
    bytes
}

struct Bench<'a> {
    xen: &'a FakeXen,
    path: FakePath<'a>,
    traffic: Traffic<'a, FakePath<'a>>,
}

impl<'a> Bench<'a> {
    fn new(xen: &'a FakeXen, job: &Job, present: &[NodeId]) -> Self {
        let path = FakePath(Default::default(), xen);
        let boot = job.plan.for_booting();
        let mut traffic = Traffic::new(xen, path.clone(), &boot.network).unwrap();
        for &id in present {
            xen.set_state(domain(id), DomainState::Joined);
            traffic.connect(id, domain(id)).unwrap();
        }
        traffic.load(job).unwrap();
        traffic.configure_xen(Policy::Exact, None).unwrap();
        xen.take(Op::SetDue);
        Self { xen, path, traffic }
    }

    fn frame(&self, number: u32, from: NodeId, to: Option<NodeId>) -> Sent<u32> {
        let now = self.xen.sys_lvt().unwrap();
        Sent {
            held: Some(number),
            from: from.into(),
            to: to.map_or(Destination::All, Destination::Node),
            length: 100,
            at: now,
            sys_lvt: now,
            bytes: Some(bytes(to).into()),
            is_first_copy: true,
        }
    }

    fn queue(&self, frame: Sent<u32>) {
        self.path.0.borrow_mut().waiting.push_back(frame);
    }

    fn send(&mut self, number: u32, from: NodeId, to: Option<NodeId>) {
        self.queue(self.frame(number, from, to));
        self.traffic.admit(Batch::All).unwrap();
    }

    fn advance(&mut self, now: VirtualTime) {
        self.xen.move_to(now);
        self.traffic.advance(now).unwrap();
    }
}

#[test]
fn a_frame_is_held_until_the_due_time_that_xen_was_given() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[A, B, C]);
    bench.advance(ms(1));
    bench.send(1, A, Some(B));
    assert_eq!(xen.take(Op::SetDue), [(domain(B).0, ms(6).as_nanos())]);

    bench.send(2, C, Some(B));
    bench.advance(VirtualTime::from_nanos(ms(6).as_nanos() - 1));
    assert_eq!(bench.path.take_done(), []);
    assert_eq!(xen.take(Op::SetDue), [], "Xen is told only of changes");

    bench.advance(ms(6));
    assert_eq!(bench.path.take_done(), [Delivered(B, 1), Delivered(B, 2)]);
    assert_eq!(xen.take(Op::SetDue), [(domain(B).0, NEVER)]);
    let record = bench.traffic.take_report().frames[0];
    assert_eq!((record.sent, record.received), (ms(1), Some(ms(6))));
    assert_eq!(bench.traffic.counts().max_error_ns, 0);
}

#[test]
fn lateness_is_judged_by_the_receivers_clock() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[A, B]);
    bench.send(1, A, Some(B));
    xen.move_to(ms(7));
    bench.traffic.advance(ms(5)).unwrap();
    let counts = bench.traffic.counts();
    assert_eq!((counts.late, counts.max_error_ns), (1, 2_000_000));
}

#[test]
fn xen_gets_lookaheads_and_a_short_tick_only_where_it_bounds_the_error() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[B]);
    assert_eq!(xen.take(Op::SetLookahead), [(domain(B).0, 5_000_000)]);
    let tick = Some(Span::from_micros(30));
    for (policy, tick) in [(Policy::Exact, tick), (Policy::Sts, None)] {
        bench.traffic.configure_xen(policy, tick).unwrap();
    }
    assert_eq!(xen.take_values(Op::SetTick), [1_000_000, 30_000, 100_000]);
    assert_eq!(xen.take_values(Op::SetPolicy), [0, 2]);

    Bench::new(&xen, &job("latency = '0ms'"), &[B]);
    assert_eq!(xen.take_values(Op::SetTick), [100_000]);
}

#[test]
fn a_frame_for_a_frozen_node_is_dropped_as_down() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[A, B]);
    bench.send(1, A, Some(B));
    xen.set_state(domain(B), DomainState::Frozen);
    bench.advance(ms(5));
    assert_eq!(bench.path.take_done(), [Discarded(1)]);
    assert_eq!(bench.traffic.counts().dropped.down, 1);
}

#[test]
fn a_node_that_is_disconnected_takes_only_its_own_frames_along() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[A, B, C]);
    bench.send(1, A, Some(B));
    bench.send(2, B, Some(C));
    bench.send(3, A, Some(C));
    bench.traffic.disconnect(B).unwrap();
    assert_eq!(bench.path.take_done(), [Discarded(1), Discarded(2)]);
    bench.advance(ms(5));
    assert_eq!(bench.path.take_done(), [Delivered(C, 3)]);
    let counts = bench.traffic.counts();
    assert_eq!((counts.dropped.down, counts.in_flight), (2, 0));
}

#[test]
fn a_duplicate_is_made_from_the_bytes() {
    let xen = FakeXen::default();
    let job = job("latency = '5ms'\nduplicate = '100%'");
    let mut bench = Bench::new(&xen, &job, &[A, B]);
    bench.send(1, A, Some(B));
    bench.advance(ms(5));
    let copy = Injected(B, bytes(Some(B)));
    assert_eq!(bench.path.take_done(), [Delivered(B, 1), copy]);
    let counts = bench.traffic.counts();
    assert_eq!((counts.sent, counts.duplicated), (2, 1));
}

#[test]
fn a_broadcasts_copies_go_in_together_and_are_captured_once_at_the_sender() {
    let xen = FakeXen::default();
    let job = Job {
        capture: true,
        ..job("latency = '5ms'")
    };
    let mut bench = Bench::new(&xen, &job, &[A, B, C]);
    bench.queue(bench.frame(1, C, Some(B)));
    for (number, to) in [(2, B), (3, C)] {
        bench.queue(Sent {
            to: Destination::Copy(to),
            is_first_copy: to == B,
            ..bench.frame(number, A, Some(to))
        });
    }
    for sent in [1, 3] {
        assert!(bench.traffic.admit(Batch::One).unwrap());
        assert_eq!(bench.traffic.counts().sent, sent);
    }
    assert!(!bench.traffic.admit(Batch::One).unwrap());
    let captures = bench.traffic.take_report().captures;
    let at: Vec<_> = captures.iter().map(|capture| capture.interface).collect();
    assert_eq!(at, [C, A].map(InterfaceId::from));
}

#[test]
fn a_broadcast_reaches_a_node_on_another_rank() {
    let rank = |own| Job {
        sync_mode: Some(SyncMode::Rank {
            own,
            ranks: vec![0, 0, 1],
        }),
        ..job("latency = '5ms'")
    };
    let (xen, other_xen) = (FakeXen::default(), FakeXen::default());
    let mut here = Bench::new(&xen, &rank(0), &[A, B]);
    let mut there = Bench::new(&other_xen, &rank(1), &[C]);
    here.send(1, A, None);
    let packets = here.traffic.take_outgoing();
    assert_eq!(packets.len(), 1);
    assert_eq!((packets[0].rank, packets[0].arrives), (1, ms(5)));

    let late = there.traffic.take_in(packets.clone(), ms(6)).unwrap_err();
    assert!(late.to_string().contains("was due at"), "{late}");
    there.traffic.take_in(packets, ms(0)).unwrap();
    assert_eq!(other_xen.take(Op::SetDue), [(domain(C).0, 5_000_000)]);

    here.advance(ms(5));
    there.advance(ms(5));
    let copy = |to| Injected(to, bytes(None));
    assert_eq!(here.path.take_done(), [Discarded(1), copy(B)]);
    assert_eq!(there.path.take_done(), [copy(C)]);
    assert_eq!(here.traffic.counts().in_flight, 0);
    assert_eq!(there.traffic.counts().in_flight, 0);
}

#[test]
fn a_simulator_gets_every_frame_and_may_return_more() {
    let xen = FakeXen::default();
    let job = Job {
        sync_mode: Some(SyncMode::Simulator),
        ..job("latency = '5ms'")
    };
    let mut bench = Bench::new(&xen, &job, &[A, B]);
    bench.send(1, A, Some(B));
    assert_eq!(bench.path.take_done(), [Discarded(1)]);
    assert_eq!(bench.traffic.counts().in_flight, 1);

    let back = RemotePacket {
        arrives: ms(2),
        targets: vec![B.into()],
        ..bench.traffic.take_outgoing().remove(0)
    };
    let twice = vec![back.clone(), back];
    bench.traffic.take_in(twice, ms(1)).unwrap();
    bench.advance(ms(2));
    let copy = || Injected(B, bytes(Some(B)));
    assert_eq!(bench.path.take_done(), [copy(), copy()]);
    let counts = bench.traffic.counts();
    assert_eq!((counts.duplicated, counts.in_flight), (1, 0));
}

#[test]
fn the_end_frees_the_clocks_and_counts_no_more_frames() {
    let xen = FakeXen::default();
    let mut bench = Bench::new(&xen, &job("latency = '5ms'"), &[A, B]);
    bench.traffic.set_end(ms(7));
    bench.send(1, A, Some(B));
    bench.send(2, A, Some(B));
    bench.advance(ms(6));
    bench.send(3, A, Some(B));
    bench.advance(ms(7));
    bench.send(4, A, Some(B));
    xen.take(Op::SetDue);

    bench.traffic.close(ms(7)).unwrap();
    bench.send(5, A, Some(B));
    bench.advance(ms(20));
    assert_eq!(xen.take(Op::SetDue), [(domain(B).0, NEVER)]);
    let dropped = [Discarded(4), Discarded(3), Discarded(5)];
    assert_eq!(bench.path.take_done()[2..], dropped);

    bench.path.0.borrow_mut().untaken = 1;
    let counts = bench.traffic.final_counts().unwrap();
    assert_eq!((counts.sent, counts.delivered), (3, 1));
    assert_eq!((counts.in_flight, counts.dropped.queue), (1, 1));
}

/// Like Xen, this moves the clocks only as far as the first due time.
#[test]
fn no_clock_passes_a_frame_and_each_goes_back_to_the_data_path_once() {
    let job = job(
        "latency = '2ms'\njitter = '1ms'\nbandwidth = '1Mbit'\nqueue = 3\nloss = '10%'\nduplicate = '10%'",
    );
    for seed in 0..20 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let xen = FakeXen::default();
        let mut bench = Bench::new(&xen, &job, &[A, B, C]);
        let mut dues = std::collections::BTreeMap::new();
        let mut run_until = |bench: &mut Bench, goal: VirtualTime| {
            while xen.sys_lvt().unwrap() < goal {
                dues.extend(xen.take(Op::SetDue));
                let first = dues.values().copied().min().unwrap_or(NEVER);
                bench.advance(goal.min(VirtualTime::from_nanos(first)));
            }
        };
        for number in 0..200 {
            let from = random.random_range(0..3);
            let to = (from + random.random_range(1..3)) % 3;
            bench.send(number, NodeId(from), Some(NodeId(to)));
            let pause = Span::from_micros(random.random_range(0..300));
            run_until(&mut bench, xen.sys_lvt().unwrap() + pause);
        }
        run_until(&mut bench, ms(1000));

        let done = bench.path.take_done();
        let mut returned = Vec::from_iter(done.iter().filter_map(|done| match done {
            Delivered(_, number) | Discarded(number) => Some(*number),
            Injected(..) => None,
        }));
        returned.sort();
        assert_eq!(returned, Vec::from_iter(0..200), "seed {seed}");
        let counts = bench.traffic.counts();
        let deliveries = done.iter().filter(|done| !matches!(done, Discarded(_)));
        assert_eq!(counts.delivered, deliveries.count() as u64, "seed {seed}");
        assert_eq!(counts.sent, counts.delivered + counts.dropped.total());
        assert_eq!(
            (counts.max_error_ns, counts.in_flight),
            (0, 0),
            "seed {seed}"
        );
        assert!(counts.duplicated > 0 && counts.dropped.loss > 0 && counts.dropped.queue > 0);
    }
}
