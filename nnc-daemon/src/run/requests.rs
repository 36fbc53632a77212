//! The commands that come in during a run.

use std::cell::OnceCell;

use anyhow::Result;
use vtsim_plan::Policy;
use vtsim_protocol::daemon::{Command, Event, Job, Refusal, Request};

use super::{Phase, Run};
use crate::clients::{Asker, Client};

impl<'a> Run<'a> {
    pub(super) fn on_command(
        &mut self,
        command: Command,
        client: Client,
        job: &'a OnceCell<Box<Job>>,
    ) -> Result<()> {
        match command {
            Command::Start(sent) if matches!(self.phase, Phase::Ready) => {
                self.load(job.get_or_init(|| sent))?
            }
            Command::Grant(grant) => self.on_grant(grant)?,
            Command::Request { id, request } => self.on_request(request, client.asker(id))?,
            _ => client.send(Event::Failed("another run is going on".into())),
        }
        Ok(())
    }

    pub(super) fn on_request(&mut self, request: Request, asker: Asker) -> Result<()> {
        self.begin()?;
        match (&self.phase, &request) {
            (_, Request::Join(_) | Request::Leave(_)) => {
                asker.answer(Err(Refusal::BadRequest("a scenario is running".into())))
            }
            _ if self.clocks.ordinary.is_some() && request.needs_virtual_time() => {
                asker.answer(Err(Refusal::BadRequest(
                    "that needs virtual time, and this run is in ordinary time".into(),
                )))
            }
            (
                _,
                Request::Set {
                    policy: Some(Policy::Psx),
                    ..
                },
            ) => asker.answer(Err(Refusal::BadRequest(
                "psx needs nodes that have booted in ordinary time; set it in the scenario".into(),
            ))),
            (Phase::Booting | Phase::Ready | Phase::Restarting, _) => {
                self.deferred.push((request, asker))
            }
            (Phase::Running, Request::Status) => asker.answer(Ok(self.status()?)),
            (Phase::Running, Request::Change(change)) => {
                self.book(change, asker)?;
                self.progress()?;
            }
            (Phase::Running, Request::Set { policy, tick }) => {
                (self.policy, self.tick) = (policy.unwrap_or(self.policy), tick.or(self.tick));
                self.tune()?;
                asker.answer(Ok(self.status()?));
            }
            (Phase::Running, Request::Exec(name, words)) => {
                self.exec(name, words, asker)?;
                self.progress()?;
            }
            (Phase::Running, _) => {
                if let Some(asker) = self.pacing.steer(self.clocks, &request, asker)? {
                    asker.answer(Ok(self.status()?));
                }
                self.progress()?;
            }
            _ => asker.answer(Err(Refusal::Unmet("the run has ended".into()))),
        }
        Ok(())
    }
}
