//! The live requests that have changed a run, each with its time, for a rewind to repeat.

use std::collections::{BTreeMap, BTreeSet};

use vtsim_plan::VirtualTime;
use vtsim_protocol::daemon::Request;
use vtsim_protocol::shell::{Input, Tools};

#[derive(Default)]
pub struct Journal {
    /// In the order in which they were carried out.
    done: Vec<(VirtualTime, Request)>,
    /// Those that the daemon has, and has neither carried out nor refused. By their ids.
    pending: BTreeMap<u64, Request>,
}

impl Journal {
    pub fn note_sent(&mut self, id: u64, request: &Request) {
        if request.changes_the_run() {
            self.pending.insert(id, request.clone());
        }
    }

    pub fn note_carried_out(&mut self, id: u64, at: VirtualTime) {
        self.done
            .extend(self.pending.remove(&id).map(|it| (at, it)));
    }

    pub fn note_answered(&mut self, id: u64) {
        self.pending.remove(&id);
    }

    /// Whether the rig has had its entries, and nothing else.
    pub fn is_settled(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.done.is_empty() && self.pending.is_empty()
    }

    pub fn entries(&self) -> &[(VirtualTime, Request)] {
        &self.done
    }

    /// Those that its shells have brought.
    pub fn tools(&self) -> impl Iterator<Item = &Tools> {
        self.done.iter().filter_map(|(_, request)| match request {
            Request::Shell(request) => request.shell.tools.as_ref(),
            _ => None,
        })
    }

    /// Undoes what was done at `time` or later. A shell that is left open has lost its user, and
    /// is hung up on then.
    pub fn cut_at(&mut self, time: VirtualTime) {
        self.pending.clear();
        self.done.retain(|(at, _)| *at < time);
        let mut open = BTreeSet::new();
        for (_, request) in &self.done {
            match request {
                Request::Shell(request) => open.insert(request.token),
                Request::Input(token, Input::HangUp) => open.remove(token),
                _ => false,
            };
        }
        let hang_up = |token| (time, Request::Input(token, Input::HangUp));
        self.done.extend(open.into_iter().map(hang_up));
    }
}
