use std::collections::BTreeMap;
use std::path::Path;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use vtsim_frames::{Content, Destination, Engine, Held, Offload, Sent, Settings};
use vtsim_plan::{DropReason, InterfaceId, NodeId, RemotePacket, Span, SyncMode, VirtualTime};

use Done::{Delivered, Injected, Released};

const A: NodeId = NodeId(0);
const B: NodeId = NodeId(1);
const C: NodeId = NodeId(2);
const NEVER: VirtualTime = VirtualTime::NEVER;

fn ms(millis: u64) -> VirtualTime {
    VirtualTime::ZERO + Span::from_millis(millis)
}

fn bytes(to: Option<NodeId>) -> Vec<u8> {
    let mut bytes = to.map_or([0xff; 6], |to| to.mac().0).to_vec();
    bytes.resize(100, 0);
    bytes
}

/// As in a netfilter queue, it reaches one receiver.
struct Number(u32);

impl Held for Number {
    fn share(&mut self) -> Option<Self> {
        None
    }
}

#[derive(Debug, PartialEq)]
enum Done {
    Delivered(NodeId, u32),
    Injected(NodeId, Vec<u8>),
    Released(u32),
}

/// Three nodes, and a data path that makes each delivery at once.
struct Bench {
    engine: Engine<Number>,
    now: VirtualTime,
    done: Vec<Done>,
    due_times: Vec<(NodeId, VirtualTime)>,
    frozen: Option<NodeId>,
}

impl Bench {
    fn new(link: &str) -> Self {
        Self::with(link, None, u64::MAX)
    }

    fn with(link: &str, sync_mode: Option<SyncMode>, max_bytes: u64) -> Self {
        let text = format!("[network]\n{link}\n[[node]]\nname = 'n'\ncount = 3");
        let network = vtsim_scenario::parse(&text, Path::new("s.toml"))
            .unwrap()
            .network;
        let settings = Settings {
            seed: 1,
            sync_mode: sync_mode.as_ref(),
            capturing: vtsim_plan::Capturing {
                interfaces: network.interface_ids().collect(),
                max_bytes: u32::MAX,
            },
            tolerance: Span::from_micros(1),
            max_bytes,
        };
        let mut engine = Engine::new(&network, settings);
        for id in [A, B, C] {
            engine.due_times.add(id);
        }
        Self {
            engine,
            now: ms(0),
            done: Vec::new(),
            due_times: Vec::new(),
            frozen: None,
        }
    }

    fn frame(&self, number: u32, from: NodeId, to: Option<NodeId>) -> Sent<Number> {
        Sent {
            held: Some(Number(number)),
            bytes: Some(bytes(to).into()),
            offload: Offload::default(),
            from: from.into(),
            to: to.map_or(Destination::All, Destination::Node),
            length: 100,
            at: self.now,
            is_first_copy: true,
        }
    }

    fn send(&mut self, number: u32, from: NodeId, to: Option<NodeId>) {
        self.engine.submit(self.frame(number, from, to)).unwrap();
        self.advance(self.now);
    }

    fn advance(&mut self, now: VirtualTime) {
        let engine = &mut self.engine;
        self.now = now;
        if !engine.is_closed() {
            engine.advance(now).unwrap();
        }
        engine.due_times.mark_reached(now);
        while let Some(id) = engine.due_times.pop_stale() {
            let arrival = engine.next_arrival(id);
            let change = engine.due_times.set_for_frames(id, arrival, now);
            self.due_times.extend(change.map(|due| (id, due)));
        }
        while let Some(delivery) = engine.next_delivery() {
            let to = NodeId(delivery.to.0);
            let outcome = (self.frozen != Some(to))
                .then_some(now)
                .ok_or(DropReason::Down);
            engine.confirm(delivery.ticket, outcome).unwrap();
            self.done.push(match delivery.content {
                Content::Held(Number(number)) => Delivered(to, number),
                Content::Bytes(bytes) => Injected(to, bytes.to_vec()),
            });
        }
        while let Some(Number(number)) = engine.next_released() {
            self.done.push(Released(number));
        }
    }
}

#[test]
fn a_frame_is_held_until_its_due_time_and_only_changes_of_that_come_out() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.advance(ms(1));
    bench.send(1, A, Some(B));
    bench.send(2, C, Some(B));
    bench.advance(VirtualTime::from_nanos(ms(6).as_nanos() - 1));
    assert_eq!(bench.done, []);
    assert_eq!(bench.due_times, [(B, ms(6))]);

    bench.advance(ms(6));
    assert_eq!(bench.done, [Delivered(B, 1), Delivered(B, 2)]);
    assert_eq!(bench.due_times[1..], [(B, NEVER)]);
    let record = bench.engine.take_report().frames[0];
    assert_eq!((record.sent, record.received), (ms(1), Some(ms(6))));
    assert_eq!(bench.engine.counts().max_error_ns, 0);
}

#[test]
fn a_due_time_is_the_earlier_of_those_for_frames_and_for_disks() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.send(1, A, Some(B));
    let changes = [9, 3, 3, 9].map(|due| bench.engine.due_times.set_for_devices(B, ms(due), ms(0)));
    assert_eq!(changes, [None, Some(ms(3)), None, Some(ms(5))]);
    bench.engine.due_times.forget(B);
    assert_eq!(
        bench.engine.due_times.set_for_devices(B, ms(9), ms(0)),
        Some(ms(5))
    );
}

#[test]
fn lateness_is_judged_by_the_receivers_clock() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.send(1, A, Some(B));
    bench.advance(ms(7));
    let counts = bench.engine.counts();
    assert_eq!((counts.late, counts.max_error_ns), (1, 2_000_000));
}

#[test]
fn a_frame_for_a_frozen_node_is_dropped_as_down() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.send(1, A, Some(B));
    bench.frozen = Some(B);
    bench.advance(ms(5));
    let counts = bench.engine.counts();
    assert_eq!((counts.delivered, counts.dropped.down), (0, 1));
}

#[test]
fn the_frames_of_a_node_that_is_disconnected_go_on_only_as_bytes() {
    let mut bench = Bench::new("latency = '5ms'");
    let without_bytes = Sent {
        bytes: None,
        ..bench.frame(1, A, Some(B))
    };
    bench.engine.submit(without_bytes).unwrap();
    bench.send(2, B, Some(C));
    bench.send(3, A, Some(C));
    bench.engine.disconnect(B, ms(0));
    bench.advance(ms(1));
    assert_eq!(bench.done, [Released(1), Released(2)]);
    bench.advance(ms(5));
    assert_eq!(
        bench.done[2..],
        [Delivered(C, 3), Injected(C, bytes(Some(C)))]
    );
    let counts = bench.engine.counts();
    assert_eq!((counts.dropped.down, counts.in_flight), (1, 0));
}

#[test]
fn a_duplicate_is_made_from_the_bytes() {
    let mut bench = Bench::new("latency = '5ms'\nduplicate = '100%'");
    bench.send(1, A, Some(B));
    bench.advance(ms(5));
    assert_eq!(bench.done, [Delivered(B, 1), Injected(B, bytes(Some(B)))]);
    let counts = bench.engine.counts();
    assert_eq!((counts.sent, counts.duplicated), (2, 1));
}

#[test]
fn past_the_limit_on_bytes_frames_are_dropped_until_there_is_room() {
    let mut bench = Bench::with("latency = '5ms'", None, 150);
    (1..=3).for_each(|number| bench.send(number, A, Some(B)));
    bench.advance(ms(5));
    bench.send(4, A, Some(B));
    bench.advance(ms(10));
    assert_eq!(
        bench.done,
        [
            Released(3),
            Delivered(B, 1),
            Delivered(B, 2),
            Delivered(B, 4)
        ]
    );
    assert_eq!(bench.engine.counts().dropped.queue, 1);
}

#[test]
fn a_broadcasts_copies_are_captured_once_at_the_sender() {
    let mut bench = Bench::new("latency = '5ms'");
    for (number, to) in [(1, B), (2, C)] {
        let copy = Sent {
            to: Destination::Copy(to),
            is_first_copy: to == B,
            ..bench.frame(number, A, None)
        };
        bench.engine.submit(copy).unwrap();
    }
    bench.advance(ms(5));
    let captures = bench.engine.take_report().captures;
    let at = Vec::from_iter(captures.iter().map(|capture| capture.interface));
    assert_eq!(at, [A, B, C].map(InterfaceId::from));
}

#[test]
fn a_broadcast_reaches_a_node_on_another_rank() {
    let [mut here, mut there] = [0, 1].map(|own| {
        let ranks = vec![0, 0, 1];
        Bench::with(
            "latency = '5ms'",
            Some(SyncMode::Rank { own, ranks }),
            u64::MAX,
        )
    });
    here.send(1, A, None);
    let packets = here.engine.take_outgoing();
    assert_eq!(packets.len(), 1);
    assert_eq!((packets[0].rank, packets[0].arrives), (1, ms(5)));

    let late = there.engine.take_in(packets.clone(), ms(6)).unwrap_err();
    assert!(late.to_string().contains("was due at"), "{late}");
    there.engine.take_in(packets, ms(0)).unwrap();
    there.advance(ms(0));
    assert_eq!(there.due_times, [(C, ms(5))]);

    here.advance(ms(5));
    there.advance(ms(5));
    assert_eq!(here.done, [Released(1), Injected(B, bytes(None))]);
    assert_eq!(there.done, [Injected(C, bytes(None))]);
    assert_eq!(
        [here, there].map(|mut it| it.engine.counts().in_flight),
        [0, 0]
    );
}

#[test]
fn a_simulator_gets_every_frame_and_may_return_more() {
    let mut bench = Bench::with("latency = '5ms'", Some(SyncMode::Simulator), u64::MAX);
    bench.send(1, A, Some(B));
    assert_eq!(bench.done, [Released(1)]);
    assert_eq!(bench.engine.counts().in_flight, 1);

    let back = RemotePacket {
        arrives: ms(2),
        targets: vec![B.into()],
        ..bench.engine.take_outgoing().remove(0)
    };
    bench
        .engine
        .take_in(vec![back.clone(), back], ms(1))
        .unwrap();
    bench.advance(ms(2));
    assert_eq!(bench.done[1..], [0; 2].map(|_| Injected(B, bytes(Some(B)))));
    let counts = bench.engine.counts();
    assert_eq!((counts.duplicated, counts.in_flight), (1, 0));
}

#[test]
fn the_end_frees_the_clocks_and_counts_no_more_frames() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.engine.set_end(ms(7));
    bench.send(1, A, Some(B));
    bench.send(2, A, Some(B));
    bench.advance(ms(6));
    bench.send(3, A, Some(B));
    bench.advance(ms(7));
    bench.send(4, A, Some(B));

    bench.engine.close();
    assert_eq!(bench.engine.due_times.clear(), [A, B, C]);
    bench.send(5, A, Some(B));
    bench.advance(ms(20));
    assert_eq!(bench.done[2..], [Released(4), Released(3), Released(5)]);

    bench.engine.count_overflow(1);
    let counts = bench.engine.counts();
    assert_eq!((counts.sent, counts.delivered), (3, 1));
    assert_eq!((counts.in_flight, counts.dropped.queue), (1, 1));
}

/// Like Xen, this moves the clocks only as far as the first due time.
#[test]
fn no_clock_passes_a_frame_and_each_handle_comes_back_once() {
    let link = "latency = '2ms'\njitter = '1ms'\nbandwidth = '1Mbit'\nqueue = 3\nloss = '10%'\nduplicate = '10%'";
    for seed in 0..20 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (mut bench, mut dues) = (Bench::new(link), BTreeMap::new());
        let mut run_until = |bench: &mut Bench, goal: VirtualTime| {
            while bench.now < goal {
                dues.extend(bench.due_times.drain(..));
                bench.advance(dues.values().copied().fold(goal, Ord::min));
            }
        };
        for number in 0..200 {
            let from = random.random_range(0..3);
            let to = (from + random.random_range(1..3)) % 3;
            bench.send(number, NodeId(from), Some(NodeId(to)));
            let goal = bench.now + Span::from_micros(random.random_range(0..300));
            run_until(&mut bench, goal);
        }
        run_until(&mut bench, ms(1000));

        let mut returned = Vec::from_iter(bench.done.iter().filter_map(|done| match done {
            Delivered(_, number) | Released(number) => Some(*number),
            Injected(..) => None,
        }));
        returned.sort();
        assert_eq!(returned, Vec::from_iter(0..200), "seed {seed}");
        let counts = bench.engine.counts();
        let deliveries = bench
            .done
            .iter()
            .filter(|done| !matches!(done, Released(_)));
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

#[test]
fn what_reaches_a_shut_port_is_dropped_however_early_that_is_known() {
    let mut bench = Bench::new("latency = '5ms'");
    bench.engine.set_open(B.into(), false, ms(12));
    bench.engine.set_open(B.into(), true, ms(32));
    for number in 0..4 {
        bench.send(number, A, Some(B));
        bench.advance(ms(10 * u64::from(number) + 5));
        bench.advance(ms(10 * u64::from(number) + 10));
    }
    let frames = bench.engine.take_report().frames;
    let causes = Vec::from_iter(frames.iter().map(|frame| frame.dropped));
    let down = Some(DropReason::Down);
    assert_eq!(causes, [None, down, down, None]);
}
