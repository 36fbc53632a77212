//! A run until its job comes: the nodes boot, and wait at time 0. This is what a saved rig holds.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use vtsim_protocol::daemon::{Command, Event, Job};

use super::channels::Source;
use super::node::News;
use super::rig::{BUSY, Rig, Wake, screen};
use crate::clients::Client;
use crate::clocks::Clocks;
use crate::datapath::{Batch, DataPath};
use crate::event_loop::Activity;

pub struct Booting<'r, 'a, D> {
    rig: &'r mut Rig<'a>,
    path: &'r mut D,
    /// Whether a node or a bridge port may have become ready since the last step.
    needs_step: bool,
    is_ready: bool,
    job: Option<Job>,
}

impl<'r, 'a, D> Booting<'r, 'a, D> {
    pub fn new(rig: &'r mut Rig<'a>, path: &'r mut D) -> Self {
        Self {
            rig,
            path,
            needs_step: false,
            is_ready: false,
            job: None,
        }
    }
}

impl<D: DataPath> Activity for Booting<'_, '_, D> {
    type Outcome = Job;
    type Wake = Wake;

    fn frames(&self) -> BorrowedFd<'_> {
        self.path.as_fd()
    }

    fn events(&self) -> BorrowedFd<'_> {
        self.rig.nodes.channels.as_fd()
    }

    fn on_frames(&mut self, _: Batch) -> Result<bool> {
        self.path.ignore_frames().map(|()| false)
    }

    fn on_events(&mut self) -> Result<bool> {
        let Rig {
            nodes,
            devices,
            clocks,
            owner,
            ..
        } = &mut self.rig;
        let ports = nodes.channels.take_pending()?;
        for &port in &ports {
            match nodes.channels.source(port) {
                Some(Source::Scheduler) => {
                    nodes.refresh_if_changed(clocks.progress()?.changes)?;
                    self.needs_step = true;
                }
                Some(Source::Console(id)) => nodes.read_console(id)?,
                Some(Source::Store(id)) => nodes.channels.serve_store(id)?,
                Some(Source::Agent(id)) => {
                    nodes.channels.read_agent(id)?;
                    while let Some(news) = nodes.next_news(id, 0, false)? {
                        if let News::ForOwner(event) = news {
                            owner.send(event);
                        }
                    }
                }
                Some(Source::Device(id, volume)) => {
                    devices.take_requests((id, volume), &nodes.channels, None)?
                }
                None => {}
            }
        }
        Ok(!ports.is_empty())
    }

    fn on_command(&mut self, command: Command, client: Client) -> Result<()> {
        match command {
            Command::Start(job) if self.is_ready => self.job = Some(*job),
            Command::Request { id, request } => {
                self.rig
                    .deferred
                    .extend(screen((request, client.asker(id)), self.rig.clocks));
            }
            _ => client.send(Event::Failed(BUSY.into())),
        }
        Ok(())
    }

    async fn wait(&mut self) -> Result<Wake> {
        self.rig.wait().await
    }

    fn on_wake(&mut self, wake: Wake) -> Result<()> {
        let rig = &mut *self.rig;
        match wake {
            Wake::Created(id, created) => rig.launch(id, created, self.path).map(drop),
            Wake::Frontends => rig.devices.follow_frontends(&mut rig.nodes.channels),
            // A bridge port starts to forward a little after its link comes up, with no event.
            Wake::StatusPeriod | Wake::Alarm => {
                self.needs_step = true;
                rig.nodes.poll()
            }
        }
    }

    fn step(&mut self) -> Result<()> {
        let may_be_ready = std::mem::take(&mut self.needs_step) && !self.is_ready;
        if may_be_ready && !self.rig.nodes.is_any_booting() && self.path.start()? {
            self.is_ready = true;
            self.rig.owner.send(Event::Ready);
        }
        Ok(())
    }

    fn may_poll(&self) -> bool {
        false
    }

    fn outcome(&mut self) -> Option<Job> {
        self.job.take()
    }
}
