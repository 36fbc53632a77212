//! The trap into Xen, and the functions of `vtsim-psx.h`.
#![allow(unsafe_code)]

use std::arch::asm;
use std::fs;
use std::sync::LazyLock;

use nsx_abi::control::NSX_LVT_LEAF;

static IS_PV_GUEST: LazyLock<bool> = LazyLock::new(|| {
    fs::read_to_string("/sys/hypervisor/guest_type").is_ok_and(|kind| kind.trim() == "PV")
});

pub fn send(value: u64) -> bool {
    if !*IS_PV_GUEST {
        return false;
    }
    let echo: u32;
    // SAFETY: every Xen treats this as a CPUID in a PV guest, which writes only these four registers.
    // The compiler reserves rbx, so it is put back by hand.
    unsafe {
        asm!(
            "mov rsi, rbx",
            "ud2",
            ".ascii \"xen\"",
            "cpuid",
            "mov rbx, rsi",
            inout("eax") NSX_LVT_LEAF => _,
            inout("ecx") 0 => echo,
            inout("rdx") value => _,
            out("rsi") _,
            options(nostack, nomem),
        );
    }
    echo == NSX_LVT_LEAF
}

#[unsafe(no_mangle)]
extern "C" fn vtsim_psx_report(lvt: f64) -> bool {
    crate::report(lvt)
}

#[unsafe(no_mangle)]
extern "C" fn vtsim_psx_wait() -> bool {
    crate::wait()
}

#[unsafe(no_mangle)]
extern "C" fn vtsim_psx_leave() -> bool {
    crate::leave()
}
