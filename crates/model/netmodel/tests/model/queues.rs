//! Each kind of queue under a steady overload, against what its definition gives.

use vtsim_plan::{Aqm, DropReason, QueueLimit};

use super::*;

/// A frame of 1,000 bytes takes a millisecond.
fn link(aqm: Aqm) -> LinkSettings {
    LinkSettings {
        aqm,
        ..wire(0, Some(8))
    }
}

fn packet(id: u64, flow: u16, is_ecn_capable: bool) -> Frame {
    Frame {
        headers: Headers {
            flow,
            is_ecn_capable,
            is_ip: true,
            ..Headers::default()
        },
        ..frame(id, 0, 1, 1000)
    }
}

#[derive(Default)]
struct Outcome {
    /// The id of each frame that arrived, with its time in microseconds.
    delivered: Vec<(u64, u64)>,
    marked: Vec<u64>,
    dropped: Vec<u64>,
}

/// Each frame comes with the microsecond at which it is sent.
fn run(settings: LinkSettings, frames: impl IntoIterator<Item = (u64, Frame)>) -> Outcome {
    let mut model = Model::new(&network(2, 0, &[(0, 1, settings)]), 1);
    for (sent, frame) in frames {
        model.submit(frame, micros(sent));
    }
    let mut outcome = Outcome::default();
    for fate in fates(&mut model, micros(100_000_000)) {
        match fate {
            Fate::Deliver {
                frame,
                due,
                alterations,
            } => {
                outcome.delivered.push((frame.id.0, due.as_nanos() / 1000));
                outcome
                    .marked
                    .extend(alterations.is_marked.then_some(frame.id.0));
            }
            Fate::Drop {
                frame,
                reason: DropReason::Queue,
            } => outcome.dropped.push(frame.id.0),
            other => panic!("{other:?}"),
        }
    }
    let counted: u64 = model
        .take_samples()
        .iter()
        .map(|sample| sample.usage.marked)
        .sum();
    assert_eq!(counted, outcome.marked.len() as u64);
    outcome
}

fn burst(count: u64, is_ecn_capable: bool) -> impl Iterator<Item = (u64, Frame)> {
    (0..count).map(move |id| (0, packet(id, 0, is_ecn_capable)))
}

#[test]
fn a_step_marks_what_finds_the_threshold_reached_and_drops_what_it_may_not_mark() {
    // The first frame does not wait, and the next five fill the queue to its threshold.
    let beyond = Vec::from_iter(6..10);
    for threshold in [QueueLimit::Frames(5), QueueLimit::Bytes(5000)] {
        let step = LinkSettings {
            threshold: Some(threshold),
            ..link(Aqm::Step)
        };
        let capable = run(step.clone(), burst(10, true));
        assert_eq!((&capable.marked, capable.dropped.len()), (&beyond, 0));
        assert_eq!(run(step.clone(), burst(10, false)).dropped, beyond);
        assert_eq!(
            run(
                LinkSettings {
                    ecn: Some(false),
                    ..step
                },
                burst(10, true)
            )
            .dropped,
            beyond
        );
    }
}

#[test]
fn codel_marks_by_its_control_law_with_the_given_target_and_interval() {
    let codel = LinkSettings {
        ecn: Some(true),
        target: Span::from_millis(10),
        interval: Span::from_millis(50),
        ..link(Aqm::CoDel)
    };
    // Frame N leaves after N ms. The marks are due at 10 + 50, and then 50 / √count apart.
    let outcome = run(codel.clone(), burst(210, true));
    assert_eq!(outcome.marked, [60, 110, 146, 175, 200]);
    assert!(outcome.dropped.is_empty());
    assert_eq!(run(codel, burst(100, false)).dropped, [60]);
}

#[test]
fn fq_codel_sends_a_sparse_flow_first_and_shares_the_rest_evenly() {
    let bulk = (0..300).map(|id| (0, packet(id, u16::from(id % 3 == 0), false)));
    let outcome = run(
        link(Aqm::FqCoDel),
        bulk.chain([(50_500, packet(1000, 7, false))]),
    );
    assert!(outcome.delivered.contains(&(1000, 52_000)));
    let of_smaller = outcome.delivered[..100]
        .iter()
        .filter(|(id, _)| id % 3 == 0);
    assert!((49..=51).contains(&of_smaller.count()));
}

#[test]
fn a_full_fq_codel_drops_from_the_head_of_its_longest_flow() {
    let small = LinkSettings {
        queue: QueueLimit::Frames(4),
        ..link(Aqm::FqCoDel)
    };
    let outcome = run(small, burst(5, false).chain([(1, packet(9, 7, false))]));
    assert_eq!(outcome.dropped, [1]);
}

#[test]
fn red_signals_at_the_rate_that_its_average_queue_calls_for() {
    let red = LinkSettings {
        ecn: Some(true),
        threshold: Some(QueueLimit::Frames(20)),
        ..link(Aqm::Red)
    };
    let marks_with_queue = |frames: u64| {
        let steady = (frames..20_000).map(|id| ((id - frames) * 1000 + 500, packet(id, 0, true)));
        let outcome = run(red.clone(), burst(frames, true).chain(steady));
        outcome.marked.iter().filter(|&&id| id >= 10_000).count()
    };
    assert_eq!(marks_with_queue(20), 0);
    // Halfway up the chance is 0.05, and the gaps are then uniform from 1 to 20: a mean of 10.5.
    let marks = marks_with_queue(41);
    assert!((900..1010).contains(&marks), "{marks}");
    assert_eq!(marks_with_queue(130), 10_000);
}

#[test]
fn the_queue_summed_over_time_is_the_sum_of_the_waits() {
    let mut model = Model::new(&network(2, 0, &[(0, 1, link(Aqm::DropTail))]), 1);
    // They take several periods to leave, and the Nth waits N milliseconds.
    for (sent, frame) in burst(500, false) {
        model.submit(frame, micros(sent));
    }
    fates(&mut model, micros(1_000_000));
    let samples = model.take_samples();
    let summed: u128 = samples.iter().map(|it| it.usage.queued_frame_ns).sum();
    assert!(samples.len() > 1 && summed == 499 * 500 / 2 * 1_000_000);
}
