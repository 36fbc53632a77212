//! One node through a run. A restart gives it a new domain.

use anyhow::{Context, Result};
use nsx_abi::control::{DomainState, Op};
use nsx_abi::{Dilation, Span};
use vtsim_protocol::daemon::{NodeState, NodeStatus};

use crate::clocks::Clocks;
use crate::vm::Vm;

const UP: [NodeState; 2] = [NodeState::Running, NodeState::Frozen];

pub struct Node {
    /// None while its domain is being made.
    pub vm: Option<Vm>,
    /// Its clocks are as of the last [`Node::refresh`].
    pub status: NodeStatus,
    /// Its agent has been given its commands.
    pub has_started: bool,
    /// Its agent has ended every process, at the end of the run.
    pub has_stopped: bool,
    dilation: Dilation,
    /// Used by its earlier domains.
    earlier_cpu: Span,
}

impl Node {
    pub fn new(planned: &vtsim_plan::Node, is_present: bool) -> Self {
        Self {
            vm: None,
            status: NodeStatus {
                name: planned.name.clone(),
                state: if is_present {
                    NodeState::Booting
                } else {
                    NodeState::Elsewhere
                },
                vcpus: vec![Default::default(); planned.vcpus.into()],
                ..NodeStatus::default()
            },
            has_started: !is_present,
            has_stopped: false,
            dilation: planned.dilation,
            earlier_cpu: Span::ZERO,
        }
    }

    pub fn vm(&mut self) -> Result<&mut Vm> {
        self.vm.as_mut().context("the node has no domain")
    }

    pub fn state(&self) -> NodeState {
        self.status.state
    }

    /// Whether its agent has yet to answer a request to stop, and can.
    pub fn is_busy(&self) -> bool {
        self.state() == NodeState::Running && !self.has_stopped
    }

    /// Catches up with what Xen knows.
    pub fn refresh(&mut self, clocks: &Clocks) -> Result<()> {
        let Some(vm) = &self.vm else {
            return Ok(());
        };
        for (number, lvt) in (0..).zip(&mut self.status.vcpus) {
            let reading = clocks.domain(Op::Read, vm.domain, number)?.reading;
            self.status.state = match DomainState::from_number(reading.state) {
                Some(DomainState::Joined) => NodeState::Running,
                Some(DomainState::Frozen) => NodeState::Frozen,
                Some(DomainState::Halted) if self.status.state == NodeState::Crashed => {
                    NodeState::Crashed
                }
                Some(DomainState::Halted) => NodeState::Halted,
                _ => return Ok(()),
            };
            *lvt = reading.vcpu_lvt;
            self.status.lvt = reading.lvt;
            self.status.cpu = self.earlier_cpu + reading.cpu;
        }
        Ok(())
    }

    /// Applies `op` if the node is in one of the states `from`, and otherwise does nothing.
    pub fn change(
        &mut self,
        clocks: &Clocks,
        from: &[NodeState],
        op: Op,
        value: u64,
    ) -> Result<()> {
        if from.contains(&self.state()) {
            clocks.domain(op, self.vm()?.domain, value)?;
        }
        self.refresh(clocks)
    }

    /// Stops it for good, if it is up, and gives it the state `down`.
    pub fn halt(&mut self, clocks: &Clocks, down: NodeState) -> Result<()> {
        self.refresh(clocks)?;
        if UP.contains(&self.state()) {
            self.change(clocks, &UP, Op::Halt, 0)?;
            self.status.state = down;
        }
        Ok(())
    }

    /// A node boots undilated, so a new factor waits until it has joined.
    pub fn dilate(&mut self, clocks: &Clocks, dilation: Option<Dilation>) -> Result<()> {
        self.dilation = dilation.unwrap_or(self.dilation);
        self.change(clocks, &UP, Op::SetDilation, self.dilation.as_millionths())
    }

    /// Forgets its domain, and returns it.
    pub fn start_over(&mut self) -> Option<Vm> {
        self.status.state = NodeState::Booting;
        (self.status.exit, self.has_started) = (None, false);
        self.earlier_cpu = self.status.cpu;
        self.vm.take()
    }
}
