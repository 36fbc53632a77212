//! What the cards do for guests that keep to the protocol.

use vtsim_nic::QUEUE_FRAMES;
use vtsim_nic::messages::Order;

use super::*;

#[test]
fn a_frame_of_any_length_arrives_whole_and_memory_is_used_again() {
    let mut bench = Bench::default();
    let blocks = [(); 20].map(|()| {
        for length in [14, 60, 1514, 2036, 2037, 4096, 4097, 9014, 65_535] {
            bench.guest(GOOD).send(&frame(length), 0);
            bench.relay(GOOD, OTHER);
            assert!(bench.drain(OTHER) == [frame(length)], "{length}");
        }
        bench.cards.hypervisor.blocks.get()
    });
    assert_eq!(blocks[1], blocks[19]);
    bench.close();
}

#[test]
fn a_frame_arrives_whole_behind_any_headroom() {
    let mut bench = Bench::default();
    for headroom in [256, u32::MAX, 0] {
        bench.order(Order::SetHeadroom(OTHER, headroom));
        for length in [14, 3840, 3841, 4096, 65_535] {
            bench.guest(GOOD).send(&frame(length), 0);
            bench.relay(GOOD, OTHER);
            assert!(bench.drain(OTHER) == [frame(length)], "{headroom} {length}");
        }
    }
}

#[test]
fn a_blank_checksum_is_filled_in() {
    let mut bench = Bench::default();
    for length in 42..80 {
        bench.guest(GOOD).send(&frame(length), CHECKSUM_BLANK);
        let (sent, _) = bench.relay(GOOD, OTHER).remove(0);
        // With the field's old value as the pseudo-header's sum, all must add up to all ones.
        let words = frame(length)[40..42].to_vec().into_iter();
        let bytes = words
            .chain(sent[34..].iter().copied())
            .zip([8, 0].iter().cycle());
        let sum: u32 = bytes.map(|(byte, shift)| u32::from(byte) << shift).sum();
        assert_eq!(sum % 0xffff, 0, "{length}");
        assert_eq!(sent[..40], frame(length)[..40]);
    }
}

#[test]
fn frames_wait_for_buffers_up_to_the_stated_queue() {
    let mut bench = Bench::default();
    let length = |number: u32| 60 + number as usize % 100;
    for number in 0..QUEUE_FRAMES + 2 {
        bench.guest(GOOD).send(&frame(length(number)), 0);
        let (_, outcome) = bench.relay(GOOD, OTHER).remove(0);
        assert_eq!(outcome == Outcome::Overflowed, number >= QUEUE_FRAMES);
    }
    let lengths = bench.drain(OTHER).into_iter().map(|frame| frame.len());
    assert!(lengths.eq((0..QUEUE_FRAMES).map(length)));
    bench.close();
}

#[test]
fn a_broken_ring_stops_its_card_until_the_driver_connects_again() {
    let mut bench = Bench::default();
    bench.guest(BAD).store(SEND, REQUESTS_MADE, 257);
    assert_eq!(bench.relay(BAD, GOOD), []);
    bench.guest(BAD).store(SEND, REQUESTS_MADE, 0);
    bench.guest(BAD).send(&frame(60), 0);
    assert_eq!(bench.relay(BAD, GOOD), []);
    bench.connect(BAD);
    assert_eq!(bench.relay(BAD, GOOD).len(), 1);
}
