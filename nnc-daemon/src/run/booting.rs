//! Makes the nodes' domains, and sets the run going once they have booted.

use anyhow::{Result, ensure};
use nsx_abi::control::Op;
use vtsim_plan::{NodeId, Policy};
use vtsim_protocol::daemon::{Job, NodeState};

use super::windows::Granted;
use super::{Creation, Phase, Run, Source};
use crate::agenda::Agenda;
use crate::pacing::Pacing;
use crate::toolstack::{self, Created, direct};
use crate::vm::Vm;

/// Guests that boot side by side push each other's code out of QEMU's translation cache. On the
/// exact rig no wait is worth filling, so there it is one.
const MOST_BOOTING: usize = 4;

impl<'a> Run<'a> {
    pub(super) fn create_next(&mut self) -> Option<(NodeId, Creation<'a>)> {
        let most = if self.boot.cpus_share_a_clock {
            1
        } else {
            MOST_BOOTING
        };
        let booting = self
            .nodes
            .iter()
            .filter(|node| node.vm.is_some() && node.state() == NodeState::Booting);
        let (id, old) = self.to_create.pop_front_if(|_| booting.count() < most)?;
        let creation: Creation = match self.settler {
            Some(_) => Box::pin(toolstack::create(self.boot, id, old)),
            None => Box::pin(direct::create(&self.clocks.xen, self.boot, id, old)),
        };
        Some((id, creation))
    }

    pub(super) fn launch(&mut self, id: NodeId, created: &Created) -> Result<()> {
        let domain = created.domain;
        self.clocks.domain(Op::Attach, domain, 0)?;
        let vif = self.bridge.attach(domain, id.mac())?;
        self.traffic.connect(id, domain, vif);
        let vm = Vm::new(created, &self.events)?;
        self.sources
            .extend(vm.console_port().map(|port| (port, Source::Console(id))));
        self.nodes[id.index()].vm = Some(vm);
        Ok(self.clocks.xen.unpause(domain)?)
    }

    pub(super) fn load(&mut self, job: &'a Job) -> Result<()> {
        let plan = &job.plan;
        ensure!(
            plan.for_booting() == self.boot.plan,
            "the plan is not for the nodes that have booted"
        );
        (self.plan, self.policy, self.tick, self.end) = (plan, plan.policy, plan.tick, plan.stop);
        (self.pacing, self.agenda) = (
            Pacing::new(job.paused, plan.stop),
            Agenda::new(&plan.events),
        );
        self.traffic
            .load(&plan.network, plan.seed, job.capture, job.leash.as_ref())?;
        if plan.uses_psx() {
            self.clocks.set_turns(Policy::Psx, plan.tick)?;
        }
        self.granted = job.leash.as_ref().map(Granted::nothing);
        for (node, planned) in self.nodes.iter_mut().zip(&plan.nodes) {
            node.dilate(self.clocks, Some(planned.dilation))?;
        }
        self.start()
    }

    pub(super) fn has_booted(&self) -> Result<bool> {
        let is_booting = self
            .nodes
            .iter()
            .any(|node| node.state() == NodeState::Booting);
        if is_booting {
            return Ok(false);
        }
        self.bridge.start_forwarding()?;
        self.traffic.is_forwarding()
    }

    pub(super) fn start(&mut self) -> Result<()> {
        self.phase = Phase::Running;
        self.start_agents()?;
        if let Some(settler) = &mut self.settler {
            self.nodes
                .iter()
                .flat_map(|node| &node.vm)
                .try_for_each(|vm| settler.raise_netback(vm.domain))?;
        }
        self.tune()?;
        self.progress()?;
        self.report()?;
        let mut deferred = std::mem::take(&mut self.deferred).into_iter();
        deferred.try_for_each(|(request, asker)| self.on_request(request, asker))
    }
}
