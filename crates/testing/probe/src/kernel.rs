//! Uses parts of the kernel that no shell command reaches.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, Socket, Type};

const PROG_LOAD: libc::c_int = 5;
const OBJ_PIN: libc::c_int = 6;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Hook {
    Xdp,
    Tc,
}

/// Each word of `attributes` is one field of `bpf_attr`, or two of 32 bits.
fn bpf(command: libc::c_int, attributes: &[u64]) -> io::Result<u64> {
    // SAFETY: the kernel only reads these commands' attributes, and what they point to.
    let result = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            attributes.as_ptr(),
            size_of_val(attributes),
        )
    };
    u64::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Loads a program that gives every frame this verdict, and pins it at `path`.
pub fn pin_program(hook: Hook, verdict: u32, path: &str) -> Result<()> {
    let kind = match hook {
        Hook::Xdp => 6,
        Hook::Tc => 3,
    };
    // `r0 = verdict; exit`
    let code: [u64; 2] = [0xb7 | u64::from(verdict) << 32, 0x95];
    let program = bpf(
        PROG_LOAD,
        &[kind | 2 << 32, code.as_ptr() as u64, c"GPL".as_ptr() as u64],
    )?;
    let path = CString::new(path)?;
    bpf(OBJ_PIN, &[path.as_ptr() as u64, program])?;
    Ok(())
}

pub fn open_ring() -> Result<()> {
    let mut parameters = [0_u64; 15];
    // SAFETY: that is the size of `io_uring_params`.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 8, parameters.as_mut_ptr()) };
    nix::Error::result(ring).map(drop).context("io_uring_setup")
}

/// Prints what it has sent to itself.
pub fn sctp() -> Result<()> {
    let open = || Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::SCTP));
    let (listener, client) = (open()?, open()?);
    listener.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    listener.listen(1)?;
    client.connect(&listener.local_addr()?)?;
    client.send(b"sctp\n")?;
    drop(client);
    io::copy(&mut listener.accept()?.0, &mut io::stdout())?;
    Ok(())
}
