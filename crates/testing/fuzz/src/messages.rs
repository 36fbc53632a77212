//! The decoders of what comes from a node, a peer or another program. What one takes must come out
//! the same when it is written and read again.

use serde::Serialize;
use serde::de::DeserializeOwned;
use vtsim_channel::Offer;
use vtsim_lockstep::{Header, Kind, read_record, write_record};
use vtsim_plan::Span;
use vtsim_protocol::agent::{FromAgent, ToAgent};
use vtsim_protocol::daemon::{Command, Event, Request, Status};
use vtsim_protocol::datagram;
use vtsim_protocol::framing::{Decoder, encode};
use vtsim_protocol::out::OutPiece;

use crate::Target;

pub const FRAMING: Target = Target {
    name: "framing",
    check: |input| {
        survives::<Command>(input)
            | survives::<Event>(input)
            | survives::<ToAgent>(input)
            | survives::<FromAgent>(input)
    },
    seeds: || {
        vec![
            encoded(&Command::Request {
                id: 7,
                request: Request::AdvanceBy(Span::from_secs(1)),
            }),
            encoded(&Event::Status(Status::default())),
            encoded(&ToAgent::Exec(1, vec!["ls".into()])),
            encoded(&FromAgent::Out(OutPiece::Bytes {
                offset: 5,
                bytes: vec![1; 9],
            })),
        ]
    },
};

pub const LOCKSTEP: Target = Target {
    name: "lockstep",
    check: |input| {
        let record = read_record(input)
            .inspect(|(header, payload)| assert!(input.starts_with(&record(*header, payload))));
        record.is_ok()
    },
    seeds: || vec![record(Header::new(Kind::Deliver, 5), b"a frame")],
};

pub const DATAGRAM: Target = Target {
    name: "datagram",
    check: |input| {
        let mut again = Vec::new();
        assert!(
            datagram::packets(input).all(|packet| datagram::append(&mut again, packet))
                && input.starts_with(&again)
        );
        !again.is_empty()
    },
    seeds: || vec![b"vts1\x03\0one\0\0\x05\0three".into()],
};

pub const OFFER: Target = Target {
    name: "offer",
    check: |input| {
        let offer = Offer::find_in(input);
        let again = offer
            .as_ref()
            .and_then(|offer| Offer::find_in(offer.to_string().as_bytes()));
        assert_eq!(again, offer);
        offer.is_some()
    },
    seeds: || {
        vec![
            format!(
                "[ 0.1] booting\r\nvtsim-agent: channel 9{}.",
                " 100".repeat(19)
            )
            .into(),
        ]
    },
};

fn encoded(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(message, &mut bytes).expect("it is short");
    bytes
}

fn decoded<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let mut decoder = Decoder::default();
    decoder.push(bytes);
    decoder.pop().ok()?
}

/// By its bytes, since a message may hold a NaN.
fn survives<T: Serialize + DeserializeOwned>(input: &[u8]) -> bool {
    let once = decoded::<T>(input).as_ref().map(encoded);
    assert_eq!(
        once.as_deref().and_then(decoded::<T>).as_ref().map(encoded),
        once
    );
    once.is_some()
}

fn record(header: Header, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_record(&mut bytes, header, payload).expect("it is short");
    bytes
}
