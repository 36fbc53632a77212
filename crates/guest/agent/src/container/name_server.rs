//! The name server at 127.0.0.11, where Docker has its own. It reads its files for each query.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{SocketAddrV4, TcpListener, TcpStream, UdpSocket};
use std::thread;

use anyhow::Result;
use vtsim_netlink::Redirect;
use vtsim_plan::{ALIASES, NAME_SERVER};

use super::names::Names;
use crate::ffi::{self, Priority};
use crate::hosts::HOSTS;

const DNS_PORT: u16 = 53;
/// Above the ports that Linux gives to clients. Port 53 stays free for the container's own server.
const OWN_PORT: u16 = 61053;
const MAX_QUERY_BYTES: usize = 4096;

/// The kernel may ask for a module meanwhile.
pub fn start() -> Result<()> {
    let redirect = Redirect::add(SocketAddrV4::new(NAME_SERVER, DNS_PORT), OWN_PORT);
    // A user's kernel may lack nftables.
    let address = (
        NAME_SERVER,
        redirect.as_ref().map_or(DNS_PORT, |_| OWN_PORT),
    );
    let (datagrams, listener) = (UdpSocket::bind(address)?, TcpListener::bind(address)?);
    spawn(move || {
        let (_redirect, mut query) = (redirect, [0; MAX_QUERY_BYTES]);
        loop {
            if let Ok((length, client)) = datagrams.recv_from(&mut query)
                && let Some(reply) = names().answer(&query[..length], true)
            {
                datagrams.send_to(&reply, client).ok();
            }
        }
    })?;
    spawn(move || {
        for client in listener.incoming().flatten() {
            spawn(|| serve_stream(client).unwrap_or_default()).ok();
        }
    })?;
    Ok(())
}

/// Docker's server is outside the container, and so answers however busy that is.
fn spawn(serve: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let thread = thread::Builder::new().spawn(|| {
        ffi::take_priority(Priority::Supervisor).ok();
        serve();
    });
    thread.map(drop)
}

fn names() -> Names {
    let read = |path: &str| String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into();
    Names {
        hosts: read(HOSTS),
        aliases: read(ALIASES),
    }
}

/// Each message has its length before it.
fn serve_stream(mut client: TcpStream) -> Option<()> {
    loop {
        let mut length = [0; 2];
        client.read_exact(&mut length).ok()?;
        let mut query = vec![0; u16::from_be_bytes(length).into()];
        client.read_exact(&mut query).ok()?;
        let reply = names().answer(&query, false)?;
        let length = u16::try_from(reply.len()).ok()?.to_be_bytes();
        client.write_all(&[&length, &reply[..]].concat()).ok()?;
    }
}
