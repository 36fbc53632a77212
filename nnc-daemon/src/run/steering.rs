//! What decides whether the clocks go on for the user: pauses, and commands in the nodes.
//!
//! A command takes virtual time, so a paused run goes on until it has ended, or until a shell waits
//! for its user. The pause then moves to where the clocks have got.

use std::collections::VecDeque;

use anyhow::Result;
use vtsim_plan::{NodeId, VirtualTime};
use vtsim_protocol::agent::{ShellNews, ToAgent};
use vtsim_protocol::daemon::{Request, ShellRequest};
use vtsim_protocol::shell::Input;

use super::exec::Execs;
use super::nodes::Nodes;
use crate::clients::Asker;
use crate::clocks::{Clocks, Timekeeping};
use crate::pause::Pause;

pub const REWOUND: &str = "the run was rewound";

pub struct Steering<'a> {
    clocks: &'a Timekeeping,
    pub pause: Pause,
    pub execs: Execs,
    /// The requests that a rewind has yet to carry out again, each at its time.
    repeats: VecDeque<(VirtualTime, Request)>,
}

impl<'a> Steering<'a> {
    pub fn new(clocks: &'a Timekeeping, pause_at: VirtualTime, stop: VirtualTime) -> Self {
        Self {
            clocks,
            pause: Pause::new(pause_at, stop),
            execs: Execs::default(),
            repeats: VecDeque::new(),
        }
    }

    /// Takes a [`Command::Replay`](vtsim_protocol::daemon::Command::Replay).
    pub fn replay(
        &mut self,
        requests: Vec<(VirtualTime, Request)>,
        until: VirtualTime,
        asker: Asker,
    ) -> Result<()> {
        self.execs.detach(REWOUND);
        self.pause.give_up(REWOUND);
        self.repeats = requests.into();
        let advance = Request::AdvanceTo(until);
        self.pause.steer(self.clocks, &advance, asker).map(drop)
    }

    pub fn next_repeat(&self) -> VirtualTime {
        self.repeats
            .front()
            .map_or(VirtualTime::NEVER, |(at, _)| *at)
    }

    /// The first request to repeat, if its time has come.
    pub fn pop_repeat(&mut self, now: VirtualTime) -> Option<Request> {
        Some(self.repeats.pop_front_if(|(at, _)| *at <= now)?.1)
    }

    /// Where the clocks must wait for the user. Never, while they go freely.
    pub fn limit(&self) -> VirtualTime {
        match self.execs.need_time() {
            true => VirtualTime::NEVER,
            false => self.pause.hold_at(),
        }
    }

    pub fn exec(
        &mut self,
        nodes: &mut Nodes,
        id: NodeId,
        words: Vec<String>,
        asker: Asker,
    ) -> Result<()> {
        let number = self.execs.begin(id, asker);
        nodes.channels.tell(id, &ToAgent::Exec(number, words))
    }

    pub fn open_shell(
        &mut self,
        nodes: &mut Nodes,
        id: NodeId,
        request: ShellRequest,
        asker: Asker,
    ) -> Result<()> {
        if self.clocks.is_virtual() {
            self.pause.begin_shell(self.clocks)?;
        }
        let number = self.execs.begin_shell(id, asker, &request);
        self.set_speeds(nodes)?;
        nodes
            .channels
            .tell(id, &ToAgent::Shell(number, request.shell.into()))
    }

    /// A shell that has ended takes none.
    pub fn give_input(&mut self, nodes: &mut Nodes, token: u64, input: Input) -> Result<()> {
        let Some((id, number)) = self.execs.add_input(token) else {
            return Ok(());
        };
        self.set_speeds(nodes)?;
        nodes.channels.tell(id, &ToAgent::Input(number, input))
    }

    pub fn on_shell_news(&mut self, nodes: &mut Nodes, id: NodeId, news: ShellNews) -> Result<()> {
        self.execs.note(id, news);
        self.hold_again(nodes)
    }

    /// Returns whoever waited for that command, to be answered.
    pub fn on_exec_end(
        &mut self,
        nodes: &mut Nodes,
        id: NodeId,
        number: u64,
        status: u8,
    ) -> Result<Option<Asker>> {
        let asker = self.execs.end(id, number, status);
        self.hold_again(nodes).map(|()| asker)
    }

    /// Gives up on the commands in nodes that have stopped running.
    pub fn abandon_lost_execs(&mut self, nodes: &mut Nodes) -> Result<()> {
        match self.execs.abandon(|id| !nodes.get(id).is_listening()) {
            true => self.hold_again(nodes),
            false => Ok(()),
        }
    }

    fn hold_again(&mut self, nodes: &mut Nodes) -> Result<()> {
        self.set_speeds(nodes)?;
        if !self.execs.has_shell() {
            self.pause.end_shells();
        }
        self.pause.hold_again(self.clocks)
    }

    fn set_speeds(&self, nodes: &mut Nodes) -> Result<()> {
        match self.clocks.is_virtual() {
            true => nodes.speed_up(|id| self.execs.speed_up(id)),
            false => Ok(()),
        }
    }
}
