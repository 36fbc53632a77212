//! The direct path's cards, with one guest that writes anything into its rings. Its neighbours'
//! frames must stay whole, Xen's work for it must be bounded, and nothing may leak.

mod bench;
mod guest;
#[cfg(test)]
mod tests;

use vtsim_nic::messages::{CardId, HEADER_BYTES, Outcome};

use crate::Target;
use bench::{Bench, CARDS};
use guest::{CHECKSUM_BLANK, RECEIVE, REQUESTS_MADE, SEND};

const BAD: CardId = CARDS[0];
const GOOD: CardId = CARDS[1];
const OTHER: CardId = CARDS[2];

/// Each step of the input is one of these, a 16-bit number and a 32-bit one.
const WRITE_SEND_RING: u8 = 0;
const WRITE_RECEIVE_RING: u8 = 1;
const SEND_FRAME: u8 = 2;
const POST_BUFFERS: u8 = 3;
const NOTIFY: u8 = 4;
const BE_SENT_TO: u8 = 5;
const SEND_SEGMENT: u8 = 6;
const RECONNECT: u8 = 7;
const MAX_STEPS: usize = 200;

pub const RINGS: Target = Target {
    name: "rings",
    check,
    seeds: || {
        let step = |kind: u8, small: usize, large: u32| {
            let small = u16::try_from(small).expect("it fits");
            [&[kind][..], &small.to_le_bytes(), &large.to_le_bytes()].concat()
        };
        let traffic = [
            step(POST_BUFFERS, 3, 0),
            step(SEND_FRAME, 9000, 0),
            step(SEND_FRAME, 60, CHECKSUM_BLANK),
            step(SEND_SEGMENT, 20_000, 1448),
            step(NOTIFY, 0, 0),
            step(BE_SENT_TO, 9000, 0),
            step(BE_SENT_TO, 100, 0),
        ]
        .concat();
        let damage = [
            step(WRITE_SEND_RING, 17, 4 << 16),
            step(WRITE_SEND_RING, REQUESTS_MADE, 200),
            step(WRITE_RECEIVE_RING, REQUESTS_MADE, 200),
            step(NOTIFY, 0, 0),
            step(RECONNECT, 0, 0),
        ]
        .concat();
        vec![[&traffic[..], &damage, &traffic].concat(), traffic]
    },
};

/// IPv4 and UDP as far as a checksum goes, and unlike any other length's.
fn frame(length: usize) -> Vec<u8> {
    let noise = (length..).map(|number| (number % 251).to_le_bytes()[0]);
    let mut frame = Vec::from_iter(noise.take(length.max(HEADER_BYTES)));
    for (at, byte) in [(12, 8), (13, 0), (14, 0x45), (23, 17)] {
        if let Some(place) = frame.get_mut(at) {
            *place = byte;
        }
    }
    frame
}

/// The same with TCP, whose header has 32 bytes.
fn tcp_packet(length: usize, flags: u8) -> Vec<u8> {
    let mut packet = frame(length.max(66));
    for (at, byte) in [(20, 0x40), (21, 0), (23, 6), (46, 0x80), (47, flags)] {
        packet[at] = byte;
    }
    packet
}

/// Returns whether the bad guest got a frame through.
fn check(input: &[u8]) -> bool {
    let (mut bench, mut has_sent) = (Bench::default(), false);
    for &[kind, a, b, c, d, e, f] in input.as_chunks().0.iter().take(MAX_STEPS) {
        let small = usize::from(u16::from_le_bytes([a, b]));
        let large = u32::from_le_bytes([c, d, e, f]);
        match kind % (RECONNECT + 1) {
            WRITE_SEND_RING => bench.guest(BAD).store(SEND, small % 1024, large),
            WRITE_RECEIVE_RING => bench.guest(BAD).store(RECEIVE, small % 1024, large),
            SEND_FRAME => bench.guest(BAD).send(&frame(small), large & 0xffff),
            SEND_SEGMENT => {
                let size = Some(u16::from_le_bytes([c, d]));
                bench.guest(BAD).send_packet(&tcp_packet(small, e), 0, size);
            }
            POST_BUFFERS => bench.guest(BAD).post(a.into()),
            NOTIFY => {
                let sent = bench.relay(BAD, GOOD);
                has_sent |= !sent.is_empty();
                assert_arrives(&mut bench, sent, GOOD);
            }
            BE_SENT_TO => {
                bench.guest(GOOD).send(&frame(small), 0);
                assert_eq!(bench.relay(GOOD, BAD).len(), 1);
            }
            _ => bench.connect(BAD),
        }
    }
    bench.guest(GOOD).send(&frame(5000), 0);
    let sent = bench.relay(GOOD, OTHER);
    assert!(sent[0].0 == frame(5000));
    assert_arrives(&mut bench, sent, OTHER);
    bench.close();
    has_sent
}

fn assert_arrives(bench: &mut Bench, sent: Vec<(Vec<u8>, Outcome)>, at: CardId) {
    let (frames, outcomes): (Vec<_>, Vec<_>) = sent.into_iter().unzip();
    let is_received = |outcome: &Outcome| matches!(outcome, Outcome::Received(_));
    assert!(outcomes.iter().all(is_received));
    assert!(bench.drain(at) == frames);
}
