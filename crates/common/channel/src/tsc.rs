//! The processor's counter, by which domains can name an instant to each other.
#![allow(unsafe_code)]

pub fn read_tsc() -> u64 {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    unsafe { std::arch::x86_64::_rdtsc() }
}
