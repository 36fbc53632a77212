//! The tables of domains and of vCPUs, and the lists that say whose each vCPU is.

use core::ops::{Index, IndexMut};

use nsx_abi::GuestTime;

use crate::domain::{Domain, Mode};
use crate::slots::{Allocator, DomainSlot, MAX_DOMAINS, MAX_VCPUS, Table, VcpuSlot};
use crate::vcpu::Vcpu;

pub(crate) struct Domains {
    domains: Table<Domain, MAX_DOMAINS>,
    pub vcpus: Table<Vcpu, MAX_VCPUS>,
    domain_slots: Allocator,
    vcpu_slots: Allocator,
}

impl Domains {
    pub const NONE: Self = Self {
        domains: Table::filled_with(Domain::FREE),
        vcpus: Table::filled_with(Vcpu::FREE),
        domain_slots: Allocator::UNUSED,
        vcpu_slots: Allocator::UNUSED,
    };

    pub fn get(&self, slot: DomainSlot) -> Option<&Domain> {
        self.domains.get(slot)
    }

    /// Some of them may be free.
    pub fn slots(&self) -> impl Iterator<Item = DomainSlot> + use<> {
        self.domain_slots.ever_taken().map(DomainSlot)
    }

    /// Returns `None` when the table is full.
    pub fn add(&mut self, mode: Mode) -> Option<DomainSlot> {
        let is_free = |domain: &Domain| domain.mode == Mode::Free;
        let slot = DomainSlot(self.domain_slots.take(&self.domains, is_free)?);
        self[slot].mode = mode;
        Some(slot)
    }

    pub fn remove(&mut self, slot: DomainSlot) {
        self[slot] = Domain::FREE;
        self.domain_slots.give_back(slot.0);
    }

    /// Returns `None` when the table is full.
    pub fn add_vcpu(&mut self, owner: DomainSlot, number: u32) -> Option<VcpuSlot> {
        let is_free = |vcpu: &Vcpu| vcpu.domain.is_none();
        let slot = VcpuSlot(self.vcpu_slots.take(&self.vcpus, is_free)?);
        let vcpu = &mut self.vcpus[slot];
        vcpu.domain = Some(owner);
        vcpu.number = number;
        vcpu.sibling = self.domains[owner].first_vcpu.replace(slot);
        Some(slot)
    }

    pub fn remove_vcpu(&mut self, owner: DomainSlot, slot: VcpuSlot) {
        let next = self.vcpus[slot].sibling;
        let before = self
            .vcpus_of(owner)
            .find(|(_, vcpu)| vcpu.sibling == Some(slot));
        match before {
            Some((before, _)) => self.vcpus[before].sibling = next,
            None => self[owner].first_vcpu = next,
        }
        self[owner].last_vcpu = None;
        self.vcpus[slot] = Vcpu::FREE;
        self.vcpu_slots.give_back(slot.0);
    }

    pub fn has(&self, slot: DomainSlot) -> bool {
        self.get(slot)
            .is_some_and(|domain| domain.mode != Mode::Free)
    }

    /// Whether a domain that the caller names exists. It is the caller's bug if not.
    pub fn accepts(&self, slot: DomainSlot) -> bool {
        let exists = self.has(slot);
        debug_assert!(exists, "the caller names {slot:?}, which is no domain");
        exists
    }

    /// The domain of a vCPU that the caller names. It is the caller's bug if there is none.
    pub fn checked_owner(&self, slot: VcpuSlot) -> Option<DomainSlot> {
        let owner = self.vcpus.get(slot).and_then(|vcpu| vcpu.domain);
        debug_assert!(
            owner.is_some(),
            "the caller names {slot:?}, which is no vCPU"
        );
        debug_assert!(
            owner.is_none_or(|owner| self.vcpus_of(owner).any(|(listed, _)| listed == slot)),
            "a vCPU is missing from its domain's list"
        );
        owner
    }

    /// For a slot from the scheduler's own lists, which name no free vCPU.
    pub fn domain_of(&self, slot: VcpuSlot) -> DomainSlot {
        let owner = self.vcpus[slot].domain;
        debug_assert!(owner.is_some(), "a free vCPU is still listed");
        owner.unwrap_or(DomainSlot::NONE)
    }

    pub fn is_control(&self, slot: VcpuSlot) -> bool {
        self[self.domain_of(slot)].mode == Mode::Control
    }

    pub fn vcpus_of(&self, slot: DomainSlot) -> impl Iterator<Item = (VcpuSlot, &Vcpu)> {
        let first = self[slot].first_vcpu;
        core::iter::successors(first, |&slot| self.vcpus[slot].sibling)
            .map(|slot| (slot, &self.vcpus[slot]))
    }

    pub fn for_each_vcpu(&mut self, slot: DomainSlot, mut change: impl FnMut(&mut Vcpu)) {
        let mut next = self[slot].first_vcpu;
        while let Some(slot) = next {
            change(&mut self.vcpus[slot]);
            next = self.vcpus[slot].sibling;
        }
    }

    /// Those of the `runnable` vCPUs that no CPU holds.
    pub fn waiting(
        &self,
        runnable: impl Iterator<Item = VcpuSlot>,
    ) -> impl Iterator<Item = VcpuSlot> {
        runnable.filter(|&slot| self.vcpus[slot].on_cpu.is_none())
    }

    /// Gives a domain that has never run the clocks and timers of one with the same vCPUs.
    pub fn copy_clocks(&mut self, slot: DomainSlot, template: DomainSlot) {
        let (mut new, mut old) = (self[slot].first_vcpu, self[template].first_vcpu);
        self[slot].lvt = self[template].lvt;
        while let Some((to, from)) = new.zip(old) {
            let from = self.vcpus[from];
            self.vcpus[to].copy_clock(&from);
            (new, old) = (self.vcpus[to].sibling, from.sibling);
        }
    }

    /// Makes a domain's clock, and each of its vCPUs', jump forward to `time`.
    pub fn jump_to(&mut self, slot: DomainSlot, time: GuestTime) {
        self[slot].lvt = self[slot].lvt.max(time);
        self.for_each_vcpu(slot, |vcpu| vcpu.lvt = vcpu.lvt.max(time));
    }
}

impl Index<DomainSlot> for Domains {
    type Output = Domain;

    fn index(&self, slot: DomainSlot) -> &Domain {
        &self.domains[slot]
    }
}

impl IndexMut<DomainSlot> for Domains {
    fn index_mut(&mut self, slot: DomainSlot) -> &mut Domain {
        &mut self.domains[slot]
    }
}
