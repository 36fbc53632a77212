//! Opens a packet socket on an interface, with the calls that nix does not wrap.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use socket2::{Domain, Socket, Type};
use vtsim_netlink::PACKET_VNET_HDR;

const PACKET_IGNORE_OUTGOING: libc::c_int = 23;

fn set_option<T>(socket: RawFd, option: libc::c_int, value: &T) -> io::Result<()> {
    let length = size_of::<T>().try_into().map_err(io::Error::other)?;
    // SAFETY: the kernel reads `length` bytes, which is the size of the value.
    nix::Error::result(unsafe {
        libc::setsockopt(
            socket,
            libc::SOL_PACKET,
            option,
            std::ptr::from_ref(value).cast(),
            length,
        )
    })?;
    Ok(())
}

/// The socket gets every frame that comes in by the interface, whoever that is for.
pub fn open_interface(index: u32) -> io::Result<Socket> {
    // With no protocol it hears nothing until it is bound.
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let descriptor = socket.as_raw_fd();
    let to_u16 = |number: i32| u16::try_from(number).map_err(io::Error::other);
    set_option(descriptor, PACKET_VNET_HDR, &1)?;
    set_option(descriptor, PACKET_IGNORE_OUTGOING, &1)?;
    let membership = libc::packet_mreq {
        mr_ifindex: index.cast_signed(),
        mr_type: to_u16(libc::PACKET_MR_PROMISC)?,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_option(descriptor, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
    let address = libc::sockaddr_ll {
        sll_family: to_u16(libc::AF_PACKET)?,
        sll_protocol: to_u16(libc::ETH_P_ALL)?.to_be(),
        sll_ifindex: index.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let length = size_of_val(&address).try_into().map_err(io::Error::other)?;
    // SAFETY: the kernel reads `length` bytes, which is the size of the address.
    nix::Error::result(unsafe { libc::bind(descriptor, (&raw const address).cast(), length) })?;
    Ok(socket)
}
