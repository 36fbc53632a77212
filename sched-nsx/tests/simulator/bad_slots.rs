//! Calls that name a slot which is free or out of range. They must leave every other slot alone.

use std::panic::{AssertUnwindSafe, catch_unwind};

use nsx_abi::control::{Call, DomainState, Fault, Op};
use nsx_abi::{GuestTime, HostTime, Span};
use sched_nsx::{CpuId, CpuSet, DomainSlot, Meter, Previous, Scheduler, Timer, VcpuSlot};

const CPU: CpuId = CpuId(0);
const ANY_CPU: CpuSet = CpuSet(u64::MAX);
const NOW: HostTime = HostTime::ZERO;
/// The sizes of the tables. A slot this much too great would wrap round to a good one.
const CPUS: u16 = 64;
const DOMAINS: u16 = 1024;
const VCPUS: u16 = 4096;

/// One CPU, a sleeping Dom0, and a booting node that is ready to run.
struct Fixture {
    nsx: Box<Scheduler>,
    meter: Meter,
    dom0_vcpu: VcpuSlot,
    node: DomainSlot,
    node_vcpu: VcpuSlot,
}

impl Fixture {
    fn new() -> Self {
        let mut nsx = Box::new(Scheduler::new());
        nsx.set_online(CPU, true);
        let [dom0, node] = [true, false].map(|is_control| nsx.add_domain(is_control).unwrap());
        let [dom0_vcpu, node_vcpu] = [dom0, node].map(|domain| nsx.add_vcpu(domain, 0).unwrap());
        nsx.control(&mut Call::new(Op::Attach, 1, 0), Some(node));
        nsx.wake(node_vcpu, ANY_CPU, CPU);
        Self {
            nsx,
            meter: Meter::default(),
            dom0_vcpu,
            node,
            node_vcpu,
        }
    }

    /// Makes a call that is the caller's bug, and so fails an assertion if those are on.
    #[track_caller]
    fn misuse<T>(&mut self, call: impl FnOnce(&mut Scheduler, &mut Meter) -> T) {
        let result = catch_unwind(AssertUnwindSafe(|| call(&mut self.nsx, &mut self.meter)));
        assert_eq!(result.is_err(), cfg!(debug_assertions));
    }

    fn misuse_vcpu(&mut self, slot: VcpuSlot) {
        let soon = GuestTime::from_nanos(1);
        self.misuse(|nsx, _| nsx.wake(slot, ANY_CPU, CPU));
        self.misuse(|nsx, _| nsx.sleep(slot));
        self.misuse(|nsx, _| nsx.context_saved(slot, NOW));
        self.misuse(|nsx, meter| nsx.set_timer(slot, Timer::OneShot, soon, meter));
        self.misuse(|nsx, _| nsx.import_timer(slot, Timer::OneShot, GuestTime::ZERO));
        self.misuse(|nsx, _| nsx.set_period(slot, Span::from_nanos(1)));
        self.misuse(|nsx, meter| nsx.notify(slot, meter));
        self.misuse(|nsx, _| nsx.report_lvt(slot, 1));
        self.misuse(|nsx, _| nsx.remove_vcpu(slot));
        self.misuse(|nsx, _| nsx.wake(slot, ANY_CPU, CPU));
    }

    fn next_to_run(&mut self) -> Option<VcpuSlot> {
        self.nsx
            .schedule(CPU, NOW, Previous::Runnable, &mut self.meter)
            .run
    }

    fn control(&mut self, op: Op, domain: DomainSlot) -> Call {
        let mut call = Call::new(op, 1, 0);
        self.nsx.control(&mut call, Some(domain));
        call
    }

    fn assert_is_as_new(&mut self) {
        let dom0 = self.control(Op::Read, DomainSlot(0));
        assert_eq!((dom0.fault, dom0.reading.held), (0, 0));
        let node = self.control(Op::Read, self.node);
        assert_eq!((node.fault, node.reading.held), (0, 0));
        assert_eq!(node.reading.state, DomainState::Booting as u32);
        assert_eq!(self.next_to_run(), Some(self.node_vcpu));
        self.nsx.wake(self.dom0_vcpu, ANY_CPU, CPU);
        assert_eq!(self.next_to_run(), Some(self.dom0_vcpu));
    }
}

#[test]
fn a_vcpu_out_of_range_is_not_taken_for_another() {
    for slot in [VCPUS, VCPUS + 1, u16::MAX] {
        let mut fixture = Fixture::new();
        fixture.misuse_vcpu(VcpuSlot(slot));
        fixture.assert_is_as_new();
    }
}

#[test]
fn a_freed_vcpu_does_not_become_dom0s() {
    let mut fixture = Fixture::new();
    let freed = fixture.nsx.add_vcpu(fixture.node, 1).unwrap();
    fixture.nsx.remove_vcpu(freed);
    fixture.misuse_vcpu(freed);
    fixture.assert_is_as_new();
}

#[test]
fn a_vcpu_freed_during_its_turn_never_runs_again() {
    let mut fixture = Fixture::new();
    let vcpu = fixture.node_vcpu;
    assert_eq!(fixture.next_to_run(), Some(vcpu));
    fixture.misuse(|nsx, _| nsx.remove_vcpu(vcpu));
    assert_eq!(fixture.next_to_run(), None);
}

#[test]
fn a_domain_that_is_free_or_out_of_range_is_not_taken_for_another() {
    for slot in [2, DOMAINS, DOMAINS + 1, u16::MAX].map(DomainSlot) {
        let mut fixture = Fixture::new();
        assert_eq!(
            fixture.control(Op::Halt, slot).fault,
            Fault::NoSuchDomain as u32
        );
        fixture.misuse(|nsx, _| nsx.halt(slot));
        fixture.misuse(|nsx, _| assert_eq!(nsx.add_vcpu(slot, 1), None));
        fixture.misuse(|nsx, _| nsx.remove_domain(slot));
        fixture.assert_is_as_new();
    }
}

#[test]
fn a_domain_removed_too_early_does_not_hand_its_vcpus_on() {
    let mut fixture = Fixture::new();
    let node = fixture.node;
    fixture.misuse(|nsx, _| nsx.remove_domain(node));
    assert_ne!(fixture.nsx.add_domain(false), Some(node));
    assert_eq!(fixture.next_to_run(), None);
}

#[test]
fn a_cpu_out_of_range_is_not_taken_for_another() {
    let (mut fixture, cpu) = (Fixture::new(), CpuId(CPUS));
    assert!(!ANY_CPU.contains(cpu));
    fixture.misuse(|nsx, _| nsx.set_online(cpu, false));
    fixture.misuse(|nsx, meter| nsx.vacate(cpu, NOW, Previous::Blocked, meter));
    fixture.misuse(|nsx, meter| {
        assert_eq!(nsx.schedule(cpu, NOW, Previous::Blocked, meter).run, None);
    });
    fixture.assert_is_as_new();
}
