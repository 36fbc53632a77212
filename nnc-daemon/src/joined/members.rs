//! The domains that have joined, each under the number that the network model knows it by.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use nsx_abi::control::{DomainState, Op};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::{NodeState, NodeStatus};

use crate::clocks::Clocks;
use crate::toolstack::xl::Listed;

pub const MAX_MEMBERS: u16 = 256;

#[derive(Default)]
pub struct Members(BTreeMap<NodeId, Listed>);

pub fn is_on_timeline(clocks: &dyn Clocks, domain: DomainId) -> bool {
    let call = clocks.domain(Op::Read, domain, 0);
    call.is_ok_and(|call| call.reading.state == DomainState::Joined as u32)
}

impl Members {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn free_id(&self) -> Result<NodeId> {
        let mut ids = (0..MAX_MEMBERS).map(NodeId);
        ids.find(|id| !self.0.contains_key(id))
            .with_context(|| format!("{MAX_MEMBERS} domains have joined, which is the most"))
    }

    pub fn insert(&mut self, id: NodeId, member: Listed) {
        self.0.insert(id, member);
    }

    pub fn remove(&mut self, id: NodeId) {
        self.0.remove(&id);
    }

    /// By the domain's name or number.
    pub fn find(&self, name: &str) -> Result<(NodeId, DomainId)> {
        let found = self.0.iter().find(|(_, member)| member.is_called(name));
        let (&id, member) = found.with_context(|| format!("{name:?} has not joined"))?;
        Ok((id, member.domain))
    }

    /// Those that Xen no longer has on the timeline.
    pub fn departed(&self, clocks: &dyn Clocks) -> Vec<NodeId> {
        let members = self.0.iter();
        members
            .filter(|(_, member)| !is_on_timeline(clocks, member.domain))
            .map(|(&id, _)| id)
            .collect()
    }

    pub fn statuses(&self, clocks: &dyn Clocks) -> Vec<NodeStatus> {
        let describe = |member: &Listed| {
            // Xen refuses the first vCPU that the domain does not have.
            let readings: Vec<_> = (0..)
                .map_while(|vcpu| clocks.domain(Op::Read, member.domain, vcpu).ok())
                .map(|call| call.reading)
                .collect();
            let first = readings.first()?;
            Some(NodeStatus {
                name: member.name.clone(),
                state: NodeState::Running,
                lvt: first.lvt,
                vcpus: readings.iter().map(|reading| reading.vcpu_lvt).collect(),
                cpu: first.cpu,
                ..NodeStatus::default()
            })
        };
        self.0.values().filter_map(describe).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fakes::FakeXen;

    /// Domains 1 to `count`, called vm1 and so on.
    fn members(xen: &FakeXen, count: u32) -> Members {
        let mut members = Members::default();
        for domain in (1..=count).map(DomainId) {
            xen.set_state(domain, DomainState::Joined);
            let name = format!("vm{}", domain.0);
            members.insert(members.free_id().unwrap(), Listed { domain, name });
        }
        members
    }

    #[test]
    fn the_place_of_a_domain_that_left_is_free_again() {
        let mut members = members(&FakeXen::default(), 256);
        assert!(members.free_id().is_err());
        assert_eq!(members.find("vm8").unwrap(), members.find("8").unwrap());
        members.remove(members.find("vm8").unwrap().0);
        assert!(members.find("vm8").is_err());
        assert_eq!(members.free_id().unwrap(), NodeId(7));
    }

    #[test]
    fn a_domain_that_halted_or_was_destroyed_has_departed() {
        let xen = FakeXen::default();
        let members = members(&xen, 3);
        xen.set_state(DomainId(1), DomainState::Halted);
        xen.domains.borrow_mut().remove(&3);
        assert_eq!(members.departed(&xen), [NodeId(0), NodeId(2)]);
        assert_eq!(members.statuses(&xen).len(), 2);
    }
}
