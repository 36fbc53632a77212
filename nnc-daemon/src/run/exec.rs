//! The commands of `vtctl exec` and `vtctl shell` that have not ended, and who waits for each.

use std::collections::BTreeMap;

use anyhow::Result;
use vtsim_plan::{NodeId, VirtualTime};
use vtsim_protocol::agent::ShellNews;
use vtsim_protocol::daemon::{ExecNews, ShellRequest};
use vtsim_protocol::shell::ShellState;

use crate::clients::Asker;
use crate::clocks::Clocks;

struct Exec {
    asker: Asker,
    shell: Option<OpenShell>,
}

struct OpenShell {
    token: u64,
    /// How many its agent has been sent.
    inputs: u64,
    state: ShellState,
    speed_up: u32,
}

#[derive(Default)]
pub struct Execs {
    /// The node is in the key, so that no agent can speak for another's command.
    open: BTreeMap<(NodeId, u64), Exec>,
    next_number: u64,
    /// The time that the clocks are being brought to, for a command to begin.
    awaited: Option<VirtualTime>,
}

impl Execs {
    /// Whether the clocks must go on for one of them, even if the run is paused. They do not for one
    /// that nobody waits for.
    pub fn need_time(&self) -> bool {
        let mut all = self.open.values().filter(|exec| !exec.asker.is_nobody());
        all.any(|exec| {
            exec.shell
                .as_ref()
                .is_none_or(|shell| shell.state != ShellState::AwaitingInput)
        })
    }

    pub fn has_shell(&self) -> bool {
        self.open.values().any(|exec| exec.shell.is_some())
    }

    /// Whether every clock stands at one time. If not, the wait for that begins.
    pub fn may_begin(&mut self, clocks: &dyn Clocks) -> Result<bool> {
        let furthest = clocks.pause()?;
        self.awaited = (clocks.sys_lvt()? < furthest).then_some(furthest);
        Ok(self.awaited.is_none())
    }

    pub fn waits_until(&self) -> VirtualTime {
        self.awaited.unwrap_or(VirtualTime::NEVER)
    }

    /// Returns whether the wait is over just now.
    pub fn end_wait(&mut self, now: VirtualTime) -> bool {
        self.awaited.take_if(|awaited| *awaited <= now).is_some()
    }

    /// Returns the number by which the agent is to know the command.
    pub fn begin(&mut self, node: NodeId, asker: Asker) -> u64 {
        self.add(node, Exec { asker, shell: None })
    }

    pub fn begin_shell(&mut self, node: NodeId, asker: Asker, request: &ShellRequest) -> u64 {
        asker.tell(ExecNews::Opened);
        let shell = Some(OpenShell {
            token: request.token,
            inputs: 0,
            state: ShellState::Computing,
            speed_up: request.speed_up,
        });
        self.add(node, Exec { asker, shell })
    }

    fn add(&mut self, node: NodeId, exec: Exec) -> u64 {
        let number = self.next_number;
        self.next_number += 1;
        self.open.insert((node, number), exec);
        number
    }

    /// Counts an input for the shell with this token. Returns its node and number, if it is open.
    pub fn add_input(&mut self, token: u64) -> Option<(NodeId, u64)> {
        self.open.iter_mut().find_map(|(key, exec)| {
            let shell = exec.shell.as_mut().filter(|shell| shell.token == token)?;
            shell.inputs += 1;
            shell.state = ShellState::Computing;
            Some(*key)
        })
    }

    /// News from before the last input is out of date.
    pub fn note(&mut self, node: NodeId, news: ShellNews) {
        let exec = self.open.get_mut(&(node, news.number));
        let shell = exec.and_then(|exec| exec.shell.as_mut());
        if let Some(shell) = shell.filter(|shell| shell.inputs == news.inputs) {
            shell.state = news.state;
        }
    }

    /// How many times faster the node's CPU is to be, for the shells that compute there.
    pub fn speed_up(&self, node: NodeId) -> u32 {
        let own = self.open.range((node, 0)..=(node, u64::MAX));
        let shells = own.filter_map(|(_, exec)| exec.shell.as_ref());
        let computing = shells.filter(|shell| shell.state == ShellState::Computing);
        computing.map(|shell| shell.speed_up).fold(1, Ord::max)
    }

    /// The tokens of the shells whose users have gone.
    pub fn deserted_shells(&self) -> Vec<u64> {
        let deserted = self.open.values().filter(|exec| exec.asker.is_gone());
        let shells = deserted.filter_map(|exec| exec.shell.as_ref());
        shells.map(|shell| shell.token).collect()
    }

    pub fn forward(&self, node: NodeId, number: u64, output: ExecNews) {
        if let Some(exec) = self.open.get(&(node, number)) {
            exec.asker.tell(output);
        }
    }

    /// Tells the asker the exit status, and returns it for its answer.
    pub fn end(&mut self, node: NodeId, number: u64, status: u8) -> Option<Asker> {
        let Exec { asker, .. } = self.open.remove(&(node, number))?;
        asker.tell(ExecNews::Exited(status));
        Some(asker)
    }

    /// The commands go on in their nodes, and nobody waits for them any more.
    pub fn detach(&mut self, cause: &str) {
        self.awaited = None;
        for exec in self.open.values_mut() {
            std::mem::replace(&mut exec.asker, Asker::NOBODY).give_up(cause);
        }
    }

    /// Gives up on the commands in each node that `is_lost`. Returns whether there was one.
    pub fn abandon(&mut self, is_lost: impl Fn(NodeId) -> bool) -> bool {
        let mut was_any = false;
        for (_, exec) in self.open.extract_if(.., |&(node, _), _| is_lost(node)) {
            exec.asker
                .give_up("the node stopped before the command ended");
            was_any = true;
        }
        was_any
    }
}
