//! What the cards do for guests that keep to the protocol.

use vtsim_nic::messages::Order;
use vtsim_nic::{MAX_SEGMENTS, QUEUE_FRAMES};

use super::guest::{GAP, RESPONSE_EVENT};
use super::*;

const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
const CWR: u8 = 0x80;

/// Whether bytes that include their Internet checksum add up.
fn adds_up(parts: &[&[u8]]) -> bool {
    let bytes = parts.concat().into_iter().zip([8, 0].iter().cycle());
    let sum: u32 = bytes.map(|(byte, shift)| u32::from(byte) << shift).sum();
    sum.is_multiple_of(0xffff)
}

fn segments(bench: &mut Bench, packet: &[u8], size: u16) -> Vec<Vec<u8>> {
    bench
        .guest(GOOD)
        .send_packet(packet, CHECKSUM_BLANK, Some(size));
    let sent = bench.relay(GOOD, OTHER);
    sent.into_iter().map(|(frame, _)| frame).collect()
}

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
        assert!(adds_up(&[&frame(length)[40..42], &sent[34..]]), "{length}");
        assert_eq!(sent[..40], frame(length)[..40]);
    }
}

#[test]
fn a_large_segment_leaves_as_frames_that_each_stand_alone() {
    let mut bench = Bench::default();
    for (data, size) in [
        (1_usize, 1448),
        (2896, 1448),
        (2897, 1448),
        (65_469, 1447),
        (128, 1),
    ] {
        let packet = tcp_packet(66 + data, ACK | PSH | CWR);
        let frames = segments(&mut bench, &packet, size);
        assert!(
            frames
                .iter()
                .map(|it| &it[66..])
                .eq(packet[66..].chunks(size.into()))
        );
        assert!(bench.drain(OTHER) == frames);
        let number = |bytes: &[u8]| bytes.iter().fold(0, |all, &it| all << 8 | usize::from(it));
        for (index, frame) in frames.iter().enumerate() {
            let [id, sequence] =
                [18..20, 38..42].map(|at| number(&frame[at.clone()]) - number(&packet[at]));
            assert_eq!([id, sequence], [index, index * usize::from(size)]);
            assert_eq!(number(&frame[16..18]), frame.len() - 14);
            let is_set = [CWR, PSH].map(|flag| frame[47] & flag != 0);
            assert_eq!(is_set, [index == 0, index + 1 == frames.len()]);
            let length = u16::try_from(frame.len() - 34).unwrap().to_be_bytes();
            assert!(adds_up(&[&frame[14..34]]) && adds_up(&[&[0, 6], &length, &frame[26..]]));
        }
    }
    for (packet, size) in [
        (tcp_packet(67 + MAX_SEGMENTS, ACK), 1),
        (tcp_packet(99, ACK), 0),
        (frame(3000), 1448),
    ] {
        assert!(segments(&mut bench, &packet, size).is_empty());
    }
    bench.close();
}

#[test]
fn a_burst_gives_one_interrupt_at_its_end_if_the_guest_will_wait() {
    for (gap, expected) in [(20_000, [0, 1]), (0, [1, 1])] {
        let mut bench = Bench::default();
        bench.drain(OTHER);
        bench.guest(OTHER).store(RECEIVE, RESPONSE_EVENT, 1);
        bench.guest(OTHER).store(RECEIVE, GAP, gap);
        let interrupts = [ACK, ACK | PSH].map(|flags| {
            segments(&mut bench, &tcp_packet(9000, flags), 1448);
            bench.cards.hypervisor.interrupts[usize::from(OTHER.0)].get()
        });
        assert_eq!(interrupts, expected);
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
