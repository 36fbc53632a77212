//! The trap by which Dom0 reaches the network cards in Xen. [`vtsim_nic::messages`] describes it.
#![allow(unsafe_code)]

use std::arch::asm;
use std::io;

use vtsim_nic::messages::{NIC_BATCH_BYTES, NIC_LEAF};

/// Returns the length of the reports. Xen does not fault pages in, so all of `reports` must have
/// been written to before.
pub fn exchange_with_cards(
    orders: &[u8],
    reports: &mut [u8; NIC_BATCH_BYTES],
    mode: u32,
) -> io::Result<usize> {
    let result: i64;
    // SAFETY: Xen reads `orders` and writes within `reports`. One that has no cards takes this for
    // a CPUID. That writes rbx too, which the compiler reserves, so it is put back by hand.
    unsafe {
        asm!(
            "mov r8, rbx",
            "ud2",
            ".ascii \"xen\"",
            "cpuid",
            "mov rbx, r8",
            inout("rax") i64::from(NIC_LEAF) => result,
            inout("ecx") mode => _,
            inout("rdx") reports.as_mut_ptr() => _,
            in("rdi") orders.as_ptr(),
            inout("rsi") orders.len() => _,
            out("r8") _,
            options(nostack),
        );
    }
    usize::try_from(result)
        .map_err(|_| io::Error::from_raw_os_error((-result).try_into().unwrap_or(0)))
}
