//! The entry points that Xen's C shim calls.
//!
//! The shim holds the scheduler's lock around every `nsx_core_` call, and has interrupts off
//! around every use of a meter. A slot or CPU of [`NSX_NONE`] stands for none. Slots pass
//! through as they come: the [`Scheduler`] checks each.
#![allow(unsafe_code)]

use nsx_abi::control::{Call, Progress};
use nsx_abi::{GuestTime, HostTime, Span, VirtualTime};

use crate::meter::{Count, Meter};
use crate::oscillator::Oscillator;
use crate::scheduler::Scheduler;
use crate::slots::{CpuId, CpuSet, DomainSlot, VcpuSlot};
use crate::turns::Previous;
use crate::vcpu::Timer;

pub const NSX_NONE: u16 = 0xffff;

/// [`crate::Decision`], without options.
#[repr(C)]
pub struct Verdict {
    until: HostTime,
    run: u16,
    kick: u16,
    fire: u16,
    receive: u16,
    timer: Timer,
    alert: bool,
}

static mut SCHEDULER: Scheduler = Scheduler::new();

fn core() -> &'static mut Scheduler {
    let scheduler = &raw mut SCHEDULER;
    // SAFETY: the shim's lock admits one entry point at a time, and each takes one reference.
    unsafe { &mut *scheduler }
}

fn cpu_or_none(cpu: Option<CpuId>) -> u16 {
    cpu.map_or(NSX_NONE, |cpu| cpu.0)
}

fn previous(runnable: bool) -> Previous {
    if runnable {
        Previous::Runnable
    } else {
        Previous::Blocked
    }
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
pub extern "C" fn nsx_core_count_instructions() {
    core().count_instructions();
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_set_online(cpu: CpuId, online: bool) {
    core().set_online(cpu, online);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_add_domain(is_control: bool) -> u16 {
    core()
        .add_domain(is_control)
        .map_or(NSX_NONE, |slot| slot.0)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_remove_domain(domain: DomainSlot) {
    core().remove_domain(domain);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_halt(domain: DomainSlot) {
    core().halt(domain);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_add_vcpu(domain: DomainSlot, number: u32) -> u16 {
    core()
        .add_vcpu(domain, number)
        .map_or(NSX_NONE, |slot| slot.0)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_remove_vcpu(vcpu: VcpuSlot) {
    core().remove_vcpu(vcpu);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_wake(vcpu: VcpuSlot, allowed: CpuSet, here: CpuId) -> u16 {
    cpu_or_none(core().wake(vcpu, allowed, here))
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_sleep(vcpu: VcpuSlot) -> u16 {
    cpu_or_none(core().sleep(vcpu))
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_context_saved(vcpu: VcpuSlot, now: HostTime) -> u16 {
    cpu_or_none(core().context_saved(vcpu, now))
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_vacate(cpu: CpuId, now: HostTime, runnable: bool, meter: &mut Meter) {
    core().vacate(cpu, now, previous(runnable), meter);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_schedule(
    cpu: CpuId,
    now: HostTime,
    runnable: bool,
    meter: &mut Meter,
) -> Verdict {
    let decision = core().schedule(cpu, now, previous(runnable), meter);
    let (fire, timer) = decision
        .fire
        .unwrap_or((VcpuSlot(NSX_NONE), Timer::OneShot));
    Verdict {
        until: decision.until,
        run: decision.run.map_or(NSX_NONE, |slot| slot.0),
        kick: cpu_or_none(decision.kick),
        fire: fire.0,
        receive: decision.receive.map_or(NSX_NONE, |slot| slot.0),
        timer,
        alert: decision.alert,
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_set_timer(
    vcpu: VcpuSlot,
    timer: Timer,
    deadline: GuestTime,
    meter: &mut Meter,
) {
    core().set_timer(vcpu, timer, deadline, meter);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_oscillator(domain: DomainSlot) -> Oscillator {
    core().oscillator(domain)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_import_timer(vcpu: VcpuSlot, timer: Timer, deadline: GuestTime) {
    core().import_timer(vcpu, timer, deadline);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_set_period(vcpu: VcpuSlot, period: Span) {
    core().set_period(vcpu, period);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_notify(vcpu: VcpuSlot, meter: &mut Meter) {
    core().notify(vcpu, meter);
}

/// Returns all ones if the vCPU is not on the timeline.
#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_send(
    vcpu: VcpuSlot,
    must_fetch: bool,
    meter: &mut Meter,
) -> VirtualTime {
    core()
        .send(vcpu, must_fetch, meter)
        .unwrap_or(VirtualTime::NEVER)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_progress() -> Progress {
    core().progress()
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_decide(decided: VirtualTime, undecided: VirtualTime) {
    core().decide(decided, undecided);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_set_due(domain: DomainSlot, due: VirtualTime) {
    core().set_due(domain, due);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_set_arrival(domain: DomainSlot, arrival: VirtualTime) {
    core().set_arrival(domain, arrival);
}

/// Returns all ones if it may not.
#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_leap_to_arrival(
    domain: DomainSlot,
    arrival: VirtualTime,
) -> VirtualTime {
    core()
        .leap_to_arrival(domain, arrival)
        .unwrap_or(VirtualTime::NEVER)
}

/// Returns all ones if the domain is not on the timeline.
#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_clock(domain: DomainSlot) -> VirtualTime {
    core().clock(domain).unwrap_or(VirtualTime::NEVER)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_report_lvt(vcpu: VcpuSlot, lvt: u64) -> bool {
    core().report_lvt(vcpu, lvt)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_core_control(call: &mut Call, domain: u16) {
    core().control(call, (domain != NSX_NONE).then_some(DomainSlot(domain)));
}

/// Returns when the turn will be over, or 0 if it already is.
#[unsafe(no_mangle)]
pub extern "C" fn nsx_meter_start(meter: &mut Meter, now: HostTime) -> HostTime {
    meter.start(now).unwrap_or(HostTime::ZERO)
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_meter_stop(meter: &mut Meter, now: HostTime) {
    meter.stop(now);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_meter_start_count(meter: &mut Meter) -> Count {
    meter.start_count()
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_meter_stop_count(meter: &mut Meter, instructions: Span, owed: Span) {
    meter.stop_count(instructions, owed);
}

#[unsafe(no_mangle)]
pub extern "C" fn nsx_meter_read(meter: &Meter, now: HostTime) -> GuestTime {
    meter.read(now)
}
