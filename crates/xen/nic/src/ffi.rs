//! The entry points that Xen's C shim calls, and the shim's functions as a [`Hypervisor`].
//!
//! The shim holds the cards' lock around every entry point. It takes [`VirtualTime::NEVER`] for none.
#![allow(unsafe_code)]

use core::ffi::c_void;
use core::ptr::NonNull;

use nsx_abi::VirtualTime;

use crate::messages::{CardId, Connection, NIC_BATCH_BYTES, Progress};
use crate::{BLOCK_BYTES, Cards, Grant, Hypervisor, RingPage};

unsafe extern "C" {
    safe fn nic_allocate_block() -> Option<NonNull<c_void>>;
    safe fn nic_attach(card: CardId, domain: u32) -> bool;
    safe fn nic_detach(card: CardId);
    safe fn nic_connect(card: CardId, connection: Connection) -> bool;
    safe fn nic_disconnect(card: CardId);
    safe fn nic_ring(card: CardId, index: u32) -> *const RingPage;
    fn nic_copy(card: CardId, grant: Grant, bytes: *mut u8, length: usize, to_guest: bool) -> bool;
    safe fn nic_interrupt(card: CardId);
    safe fn nic_send(must_fetch: bool) -> VirtualTime;
    safe fn nic_clock(card: CardId) -> VirtualTime;
    safe fn nic_leap(card: CardId, time: VirtualTime) -> VirtualTime;
    safe fn nic_set_arrival(card: CardId, time: VirtualTime);
    safe fn nic_set_due(card: CardId, time: VirtualTime);
    safe fn nic_progress() -> Progress;
    safe fn nic_decide(decided: VirtualTime, undecided: VirtualTime);
}

struct Xen;

fn unless_never(time: VirtualTime) -> Option<VirtualTime> {
    (time != VirtualTime::NEVER).then_some(time)
}

impl Hypervisor for Xen {
    type Block<T: 'static> = &'static mut [T];

    fn allocate<T: Copy + 'static>(&self, item: T) -> Option<&'static mut [T]> {
        let (first, count) = (
            nic_allocate_block()?.cast::<T>(),
            BLOCK_BYTES / size_of::<T>(),
        );
        // SAFETY: the block is whole pages with room for `count` items, and is ours for good.
        unsafe {
            (0..count).for_each(|index| first.add(index).write(item));
            Some(core::slice::from_raw_parts_mut(first.as_ptr(), count))
        }
    }

    fn attach(&self, card: CardId, domain: u32) -> bool {
        nic_attach(card, domain)
    }

    fn detach(&self, card: CardId) {
        nic_detach(card);
    }

    fn connect(&self, card: CardId, connection: Connection) -> bool {
        nic_connect(card, connection)
    }

    fn disconnect(&self, card: CardId) {
        nic_disconnect(card);
    }

    fn rings(&self, card: CardId) -> Option<[&RingPage; 2]> {
        // SAFETY: each is null, or a page that stays mapped until the card is disconnected. No
        // caller keeps one that long.
        unsafe { Some([nic_ring(card, 0).as_ref()?, nic_ring(card, 1).as_ref()?]) }
    }

    fn read(&self, card: CardId, from: Grant, bytes: &mut [u8]) -> bool {
        // SAFETY: it writes no more than that length.
        unsafe { nic_copy(card, from, bytes.as_mut_ptr(), bytes.len(), false) }
    }

    fn write(&self, card: CardId, to: Grant, bytes: &[u8]) -> bool {
        // SAFETY: on the way to the guest it only reads, and no more than that length.
        unsafe { nic_copy(card, to, bytes.as_ptr().cast_mut(), bytes.len(), true) }
    }

    fn interrupt(&self, card: CardId) {
        nic_interrupt(card);
    }

    fn send(&self, must_fetch: bool) -> Option<VirtualTime> {
        unless_never(nic_send(must_fetch))
    }

    fn clock(&self, card: CardId) -> Option<VirtualTime> {
        unless_never(nic_clock(card))
    }

    fn leap(&self, card: CardId, time: VirtualTime) -> Option<VirtualTime> {
        unless_never(nic_leap(card, time))
    }

    fn set_arrival(&self, card: CardId, time: VirtualTime) {
        nic_set_arrival(card, time);
    }

    fn set_due(&self, card: CardId, time: VirtualTime) {
        nic_set_due(card, time);
    }

    fn progress(&self) -> Progress {
        nic_progress()
    }

    fn decide(&self, decided: VirtualTime, undecided: VirtualTime) {
        nic_decide(decided, undecided);
    }
}

static mut CARDS: Cards<Xen> = Cards::new(Xen);

fn cards() -> &'static mut Cards<Xen> {
    let cards = &raw mut CARDS;
    // SAFETY: the shim's lock admits one entry point at a time, and each takes one reference.
    unsafe { &mut *cards }
}

#[cfg(target_os = "none")]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    unsafe extern "C" {
        safe fn nsx_panic(line: u32) -> !;
    }
    nsx_panic(info.location().map_or(0, |location| location.line()))
}

#[unsafe(no_mangle)]
pub extern "C" fn nic_core_notification(card: CardId) {
    cards().on_notification(card);
}

#[unsafe(no_mangle)]
pub extern "C" fn nic_core_arrival(card: CardId) {
    cards().on_arrival(card);
}

/// Returns whether the first `length` bytes were orders that made sense.
#[unsafe(no_mangle)]
pub extern "C" fn nic_core_carry_out(batch: &[u8; NIC_BATCH_BYTES], length: usize) -> bool {
    batch
        .get(..length)
        .and_then(|orders| cards().carry_out(orders))
        .is_some()
}

/// Returns the length of the reports.
#[unsafe(no_mangle)]
pub extern "C" fn nic_core_fetch(batch: &mut [u8; NIC_BATCH_BYTES]) -> usize {
    cards().fetch(batch).unwrap_or(0)
}
