//! Lets a server on loopback answer at a port that it has not bound, so that others still can.
//!
//! Two nftables rules rewrite the port, one each way. They need no connection tracking, and no
//! checksum is checked on loopback.

use std::io;
use std::net::SocketAddrV4;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST};
use netlink_sys::protocols::NETLINK_NETFILTER;

use crate::Netlink;

const TABLE: &[u8] = b"vtsim\0";
/// The table lasts as long as its socket, and `nft flush ruleset` spares it.
const TABLE_IS_OWNED: i32 = 2;
/// Connection tracking, at -200, comes between the two, and so sees only the public port.
const PRIORITIES: [i32; 2] = [400, -400];
/// Offsets in the IP header and in that of TCP or UDP.
const DESTINATION: (i32, i32) = (16, 2);
const SOURCE: (i32, i32) = (12, 0);

/// It ends when this is dropped.
pub struct Redirect {
    _owner: Netlink,
}

impl Redirect {
    /// What is sent to `public` reaches `port` at the same address, and is answered from `public`.
    pub fn add(public: SocketAddrV4, port: u16) -> io::Result<Self> {
        let table = attributes(&[(1, TABLE), (2, &number(TABLE_IS_OWNED))]);
        let mut requests = vec![(libc::NFT_MSG_NEWTABLE, table)];
        let chains = [
            (b"request\0", DESTINATION, [public.port(), port]),
            (b"replies\0", SOURCE, [port, public.port()]),
        ];
        for ((name, offsets, ports), priority) in chains.into_iter().zip(PRIORITIES) {
            let hook = [libc::NF_INET_LOCAL_OUT, priority].map(number);
            let hook = attributes(&[(1, &hook[0]), (2, &hook[1])]);
            let chain = attributes(&[(1, TABLE), (3, name), (4, &hook), (7, b"filter\0")]);
            let steps = rewriting(public.ip().octets(), offsets, ports);
            let rule = attributes(&[(1, TABLE), (2, name), (4, &steps)]);
            requests.extend([
                (libc::NFT_MSG_NEWCHAIN, chain),
                (libc::NFT_MSG_NEWRULE, rule),
            ]);
        }
        let netlink = Netlink::with_protocol(NETLINK_NETFILTER)?;
        netlink.0.send(&batch(&requests), 0)?;
        requests
            .iter()
            .try_for_each(|_| netlink.acknowledgement())?;
        Ok(Self { _owner: netlink })
    }
}

/// A rule's expressions: if the packet has this address and the `old` port, give it the `new`.
/// The attributes' numbers are those of Linux's nf_tables.h.
fn rewriting(address: [u8; 4], (address_at, port_at): (i32, i32), [old, new]: [u16; 2]) -> Vec<u8> {
    const LOAD_TO: u16 = 1;
    const STORE_FROM: u16 = 5;
    let register = number(libc::NFT_REG_1);
    let expression = |name: &[u8], settings: &[(u16, &[u8])]| {
        attributes(&[(1, &attributes(&[(1, name), (2, &attributes(settings))]))])
    };
    let payload = |way: u16, place: [i32; 3]| {
        let [header, offset, length] = place.map(number);
        let settings: [(u16, &[u8]); 4] =
            [(way, &register), (2, &header), (3, &offset), (4, &length)];
        expression(b"payload\0", &settings)
    };
    let value = |bytes: &[u8]| attributes(&[(1, bytes)]);
    let require = |bytes: &[u8]| {
        let equal = number(libc::NFT_CMP_EQ);
        expression(b"cmp\0", &[(1, &register), (2, &equal), (3, &value(bytes))])
    };
    let port = [libc::NFT_PAYLOAD_TRANSPORT_HEADER, port_at, 2];
    let new = value(&new.to_be_bytes());
    [
        payload(LOAD_TO, [libc::NFT_PAYLOAD_NETWORK_HEADER, address_at, 4]),
        require(&address),
        payload(LOAD_TO, port),
        require(&old.to_be_bytes()),
        expression(b"immediate\0", &[(1, &register), (2, &new)]),
        payload(STORE_FROM, port),
    ]
    .concat()
}

fn number(value: i32) -> [u8; 4] {
    value.to_be_bytes()
}

fn attributes(all: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for (kind, value) in all {
        let length = u16::try_from(4 + value.len()).expect("all are short");
        bytes.extend([&length.to_ne_bytes(), &kind.to_ne_bytes(), *value].concat());
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}

/// One transaction, in which the kernel acknowledges each request.
fn batch(requests: &[(i32, Vec<u8>)]) -> Vec<u8> {
    let message = |kind: i32, flags: u16, body: &[u8]| {
        let family = libc::NFPROTO_IPV4.to_le_bytes()[0];
        let subsystem = &number(libc::NFNL_SUBSYS_NFTABLES)[2..];
        let length = u32::try_from(20 + body.len()).expect("all are short");
        let kind_and_flags = kind.cast_unsigned() | u32::from(NLM_F_REQUEST | flags) << 16;
        let header = [length, kind_and_flags, 0, 0].map(u32::to_le_bytes);
        [header.as_flattened(), &[family, 0], subsystem, body].concat()
    };
    let mut bytes = message(libc::NFNL_MSG_BATCH_BEGIN, 0, &[]);
    for (kind, body) in requests {
        let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | kind;
        bytes.extend(message(kind, NLM_F_CREATE | NLM_F_ACK, body));
    }
    bytes.extend(message(libc::NFNL_MSG_BATCH_END, 0, &[]));
    bytes
}
