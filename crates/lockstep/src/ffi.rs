//! The C API of `vtsim-lockstep.h`. An error is printed, for the simulator's log.
#![allow(unsafe_code)]

use std::io;
use std::sync::Mutex;

use crate::{Connection, Header, Kind};

#[repr(C)]
pub struct Record {
    kind: u32,
    length: u32,
    node: u32,
    peer: u32,
    time_ns: u64,
    sent_ns: u64,
    payload: *const u8,
}

/// With the payload of the last record.
static CONNECTION: Mutex<Option<(Connection, Vec<u8>)>> = Mutex::new(None);

fn with_connection(work: impl FnOnce(&mut Connection, &mut Vec<u8>) -> io::Result<()>) -> bool {
    let attempt = || {
        let mut state = CONNECTION
            .lock()
            .map_err(|_| io::Error::other("an earlier call failed"))?;
        let (connection, payload) = match &mut *state {
            Some(open) => open,
            none => none.insert((Connection::inherited()?, Vec::new())),
        };
        work(connection, payload)
    };
    attempt()
        .inspect_err(|error| eprintln!("vtsim-lockstep: {error}"))
        .is_ok()
}

#[unsafe(no_mangle)]
extern "C" fn vtsim_receive(record: &mut std::mem::MaybeUninit<Record>) -> bool {
    with_connection(|connection, payload| {
        let (
            Header {
                kind,
                node,
                peer,
                time_ns,
                sent_ns,
            },
            bytes,
        ) = connection.receive()?;
        *payload = bytes;
        let length = payload.len().try_into().map_err(io::Error::other)?;
        record.write(Record {
            kind: kind as u32,
            length,
            node,
            peer,
            time_ns,
            sent_ns,
            payload: payload.as_ptr(),
        });
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn vtsim_send(record: &Record) -> bool {
    let Record {
        kind,
        length,
        node,
        peer,
        time_ns,
        sent_ns,
        payload,
    } = *record;
    let payload = match length {
        0 => &[],
        // SAFETY: the header has the caller promise that many bytes there.
        _ => unsafe { std::slice::from_raw_parts(payload, length as usize) },
    };
    with_connection(|connection, _| {
        connection.send(
            Header {
                kind: Kind::from_number(kind)?,
                node,
                peer,
                time_ns,
                sent_ns,
            },
            payload,
        )
    })
}
