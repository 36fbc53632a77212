//! The end of a run: when it comes, and the wait for the nodes to send their last output.

use anyhow::Result;
use nsx_abi::control::Op;
use nsx_abi::{Span, VirtualTime};
use vtsim_protocol::agent::STOP_GRACE;
use vtsim_protocol::daemon::{NodeState, Status};

use super::agenda::Agenda;
use super::node::Node;
use crate::clocks::Clocks;

/// After the agents' own grace, how long they may be silent before the last output is given up.
const LAST_OUTPUT: Span = Span::from_secs(1);
/// No frame is sent any more, so short turns would only cost time.
const LAST_TICK: Span = Span::from_millis(1);
const UNSTOPPED: &str = "it did not wind down, so its last output and /out may be missing";

/// When the last `run` or `setup` on this rig ended, once all have; 0 if there is none. A node that
/// goes down ends its own, unless a restart is to come.
pub fn last_run_ended(
    nodes: &[Node],
    planned: &[vtsim_plan::Node],
    agenda: &Agenda,
) -> Option<VirtualTime> {
    let mut last = VirtualTime::ZERO;
    for (node, planned) in nodes.iter().zip(planned) {
        let status = node.status();
        if planned.setup.is_none() && planned.run.is_none() || status.state == NodeState::Elsewhere
        {
            continue;
        }
        let is_down = status.state.is_down();
        if is_down && agenda.will_restart(node.id()) {
            return None;
        }
        let last_setup = status
            .setup
            .filter(|setup| setup.status != 0 || planned.run.is_none());
        last = last.max(match status.exit.or(last_setup) {
            Some(exit) => exit.at,
            None if is_down => status.lvt,
            None => return None,
        });
    }
    Some(last)
}

/// The run is over, and the clocks go on only so that the agents can end what still runs.
pub struct WindDown {
    /// As of the run's last instant.
    status: Status,
    /// Whether any of /out, or a request to a disk, has come since the limit was last set.
    is_receiving_files: bool,
    /// So many of the first nodes have stopped, or never will.
    done: usize,
}

impl WindDown {
    pub fn begin(clocks: &dyn Clocks, status: Status, end: VirtualTime) -> Result<Self> {
        clocks.timeline(Op::SetTick, LAST_TICK.as_nanos())?;
        clocks.set_limit(end + STOP_GRACE + LAST_OUTPUT)?;
        Ok(Self {
            status,
            is_receiving_files: false,
            done: 0,
        })
    }

    /// A piece of /out or a request to a disk has come. While they do, the nodes get more time.
    pub fn note_file(&mut self) {
        self.is_receiving_files = true;
    }

    /// The run's final status, once every agent has stopped or their time is up.
    pub fn poll(&mut self, clocks: &dyn Clocks, nodes: &[Node]) -> Result<Option<Status>> {
        let timeline = clocks.timeline(Op::Read, 0)?;
        let is_time_up = timeline.sys_lvt >= timeline.limit;
        if is_time_up && self.is_receiving_files {
            self.is_receiving_files = false;
            clocks.set_limit(timeline.limit + LAST_OUTPUT)?;
            return Ok(None);
        }
        let rest = nodes[self.done..].iter();
        self.done += rest.take_while(|node| !node.is_listening()).count();
        if !is_time_up && self.done < nodes.len() {
            return Ok(None);
        }
        let mut status = self.status.clone();
        for (last, node) in status.nodes.iter_mut().zip(nodes) {
            let was_up = matches!(last.state, NodeState::Running | NodeState::Frozen);
            let unstopped = (was_up && !node.has_stopped()).then(|| UNSTOPPED.into());
            last.fault = node.status().fault.clone().or(unstopped);
        }
        Ok(Some(status))
    }
}
