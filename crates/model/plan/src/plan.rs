//! A scenario that has been fitted to its software, and so can be run.

use std::fmt::Debug;

use serde::{Deserialize, Serialize};

use crate::{Container, NodeId, Policy, Scenario};

/// For one rig on the netfilter path. Linux's bridge has 1,024 ports, and xenstored slows with each
/// device.
const MAX_NETFILTER_NODES: usize = 1000;
const MAX_NETFILTER_NAMED_INTERFACES: usize = 3000;
const MAX_NETFILTER_VCPUS: usize = 4000;

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Its nodes have the variables, users and commands that their container images add.
    pub scenario: Scenario,
    pub scheduler: Scheduler,
    /// These two have one for each node.
    pub guests: Vec<Guest>,
    pub containers: Vec<Option<Container>>,
}

/// A node's virtual machine. Runs whose guests are equal share a saved rig, so a guest has nothing
/// that matters only from time 0 on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Guest {
    pub name: String,
    pub memory_mib: u64,
    pub vcpus: u8,
    /// Added to the kernel's command line.
    pub kernel_args: String,
    /// Whether it reads its software from a block device, after the boot.
    pub reads_on_demand: bool,
    /// The size of each of its disks.
    pub disks_mib: Vec<u64>,
}

/// Xen's own two are baselines, on which the nodes keep ordinary time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheduler {
    #[default]
    Nsx,
    Credit,
    Credit2,
}

impl Scheduler {
    /// As Xen knows it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nsx => "nsx",
            Self::Credit => "credit",
            Self::Credit2 => "credit2",
        }
    }
}

impl Plan {
    pub fn keeps_virtual_time(&self) -> bool {
        self.scheduler == Scheduler::Nsx && self.scenario.policy != Policy::Psx
    }

    pub fn node_ids(&self) -> Vec<NodeId> {
        (0..).map(NodeId).take(self.guests.len()).collect()
    }

    /// The error says why one rig on the netfilter path cannot have these nodes.
    pub fn check_netfilter_rig(&self, present: &[NodeId]) -> Result<(), String> {
        let named = |&id: &NodeId| self.scenario.network.interfaces_of(id).count() - 1;
        let vcpus = |id: &NodeId| usize::from(self.guests[id.index()].vcpus);
        for (what, count, most) in [
            ("nodes", present.len(), MAX_NETFILTER_NODES),
            (
                "named interfaces",
                present.iter().map(named).sum(),
                MAX_NETFILTER_NAMED_INTERFACES,
            ),
            (
                "vCPUs",
                present.iter().map(vcpus).sum(),
                MAX_NETFILTER_VCPUS,
            ),
        ] {
            if count > most {
                return Err(format!(
                    "one rig would have {count} {what}, and the netfilter data path allows {most}; \
                     Xen hosts and the baseline schedulers always use that path. Use the direct \
                     path, or share the nodes among more ranks"
                ));
            }
        }
        Ok(())
    }

    /// All of it that is the same on any machine, and so must be equal on all ranks. That leaves
    /// out the host's paths, and a date that is the host's.
    pub fn portable(&self) -> impl Serialize + Debug {
        let it = &self.scenario;
        let date = (!it.starts_now).then_some(it.start_date);
        let ranks = Vec::from_iter(it.groups.iter().map(|group| group.rank));
        (
            (self.scheduler, &self.guests, &self.containers, ranks),
            (&it.nodes, &it.network, &it.hosts, &it.events, &it.chaos),
            (
                it.seed,
                it.seed_from,
                it.stop,
                date,
                it.is_strict,
                it.arp,
                it.policy,
                it.tick,
            ),
        )
    }
}
