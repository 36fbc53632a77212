//! Marks and flipped bits, in the model and in a frame's bytes.

use vtsim_netmodel::alter;
use vtsim_plan::{Alterations, DropReason};

use super::*;

const MARK: Alterations = Alterations {
    is_marked: true,
    corruption: None,
};

/// A UDP datagram with four bytes of data, from this port. It allows ECN.
fn datagram(is_v6: bool, tags: usize, port: u8) -> Vec<u8> {
    let udp = [0, port, 0, 9, 0, 12, 0x12, 0x34, 1, 2, 3, 4];
    let ip = match is_v6 {
        true => [&[0x86, 0xdd, 0x60, 0x20, 0, 0, 0, 12, 17, 64][..], &[7; 32]].concat(),
        false => vec![
            8, 0, 0x45, 2, 0, 32, 0, 0, 0x40, 0, 64, 17, 0x26, 0xc9, 10, 0, 0, 1, 10, 0, 0, 2,
        ],
    };
    [&[2; 12][..], &[0x81, 0, 0, 5].repeat(tags), &ip, &udp].concat()
}

fn altered(mut frame: Vec<u8>, alterations: Alterations) -> Vec<u8> {
    alter(&mut frame, alterations);
    frame
}

#[test]
fn a_mark_sets_the_ecn_field_and_keeps_the_header_checksum_right() {
    let sum = |header: &[u8]| {
        let words = header
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from(u16::from_be_bytes(word)));
        words.sum::<u32>() % 0xffff
    };
    for tags in 0..3 {
        let start = 14 + 4 * tags;
        let (plain, marked) = (
            datagram(false, tags, 1),
            altered(datagram(false, tags, 1), MARK),
        );
        assert_eq!(marked[start + 1], 3);
        assert_eq!(
            [&plain, &marked].map(|frame| sum(&frame[start..][..20])),
            [0, 0]
        );
        let mut expected = datagram(true, tags, 1);
        expected[start + 1] = 0x30;
        assert_eq!(altered(datagram(true, tags, 1), MARK), expected);
    }
}

#[test]
fn one_bit_of_the_data_is_flipped() {
    for (is_v6, random) in [false, true]
        .into_iter()
        .flat_map(|is_v6| (0..64).map(move |random| (is_v6, random)))
    {
        let plain = datagram(is_v6, 1, 1);
        let flipped = altered(
            plain.clone(),
            Alterations {
                is_marked: false,
                corruption: Some(random),
            },
        );
        let bits: u32 = plain
            .iter()
            .zip(&flipped)
            .map(|(a, b)| (a ^ b).count_ones())
            .sum();
        assert_eq!(bits, 1);
        assert_eq!(plain[..plain.len() - 4], flipped[..plain.len() - 4]);
    }
}

#[test]
fn flows_differ_by_port_and_no_bytes_make_the_reader_fail() {
    for is_v6 in [false, true] {
        let [one, same, other] = [(0, 1), (2, 1), (0, 2)]
            .map(|(tags, port)| Headers::read(&datagram(is_v6, tags, port)));
        assert!(one.is_ip && one.is_ecn_capable && one == same && one.flow != other.flow);
        let whole = datagram(is_v6, 1, 1);
        for at in 0..whole.len() {
            assert!(!Headers::read(&whole[..at]).is_ip);
            for byte in 0..=255 {
                let mut damaged = whole.clone();
                damaged[at] = byte;
                Headers::read(&damaged);
                alter(
                    &mut damaged,
                    Alterations {
                        corruption: Some(u32::MAX),
                        ..MARK
                    },
                );
            }
        }
    }
}

#[test]
fn a_link_loses_what_is_too_long_and_what_has_no_checksum_to_show_its_corruption() {
    let link = LinkSettings {
        corrupt: 1.0,
        mtu: Some(1000),
        ..wire(1, None)
    };
    let mut model = Model::new(&network(2, 0, &[(0, 1, link)]), 1);
    let not_ip = Frame {
        headers: Headers::default(),
        ..frame(2, 0, 1, 60)
    };
    for frame in [frame(0, 0, 1, 1022), frame(1, 0, 1, 1023), not_ip] {
        model.submit(frame, micros(0));
    }
    let lost = |frame| Fate::Drop {
        frame,
        reason: DropReason::Loss,
    };
    let fates = fates(&mut model, micros(10));
    assert_eq!(fates[..2], [lost(frame(1, 0, 1, 1023)), lost(not_ip)]);
    assert!(
        matches!(fates[2..], [Fate::Deliver { alterations, .. }] if alterations.corruption.is_some())
    );
}
