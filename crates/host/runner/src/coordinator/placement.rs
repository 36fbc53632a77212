//! Which rank has which nodes.

use std::env;

use vtsim_netmodel::{Sharing, share_out};
use vtsim_plan::{NodeId, Plan, Rank};

use crate::machine::Machine;
use crate::memory;
use vtsim_results::RunError;

/// This process's place in a run on several rigs. Every rank works out the same sharing.
#[derive(Clone)]
pub struct Placement {
    pub own: Rank,
    pub count: Rank,
    pub sharing: Sharing,
}

impl Placement {
    /// None unless `mpirun` started more than one process.
    pub fn under_mpirun(plan: &Plan) -> Result<Option<Self>, RunError> {
        let Some((own, count)) = place_under_mpirun() else {
            return Ok(None);
        };
        Ok(Some(Self {
            own,
            count,
            sharing: share(plan, count)?,
        }))
    }

    pub fn own_nodes(&self, plan: &Plan) -> Vec<NodeId> {
        nodes_of(plan, &self.sharing, self.own)
    }
}

/// This process's rank, and how many there are, if `mpirun` started more than one.
pub fn place_under_mpirun() -> Option<(Rank, Rank)> {
    let number = |name| env::var(name).ok()?.parse().ok();
    number("OMPI_COMM_WORLD_RANK").zip(number("OMPI_COMM_WORLD_SIZE").filter(|&count| count > 1))
}

/// Gives each node and switch one of `count` ranks. An error says why the plan cannot run on
/// that many rigs.
pub fn share(plan: &Plan, count: Rank) -> Result<Sharing, RunError> {
    match plan.scenario.simulator {
        Some(_) => Err("a scenario with a [simulator] runs on one rig".into()),
        None => share_out(&plan.scenario, count),
    }
    .map_err(RunError::BadInput)
}

/// Checks that the plan can run on that many rigs, all on this machine.
pub fn check_local_ranks(plan: &Plan, machine: Machine, count: Rank) -> Result<(), RunError> {
    let sharing = share(plan, count)?;
    let rigs = (0..count).map(|rank| nodes_of(plan, &sharing, rank));
    memory::check_rigs(plan, machine, &Vec::from_iter(rigs))
}

fn nodes_of(plan: &Plan, sharing: &Sharing, rank: Rank) -> Vec<NodeId> {
    let ids = plan.node_ids().into_iter();
    ids.filter(|id| sharing.ranks[id.index()] == rank).collect()
}
