//! Takes commands while nothing is in virtual time, and starts a run or the commons.

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_protocol::daemon::{Command, Event, Refusal, Request, Status};
use vtsim_scenario::HostConfig;

use crate::clients::Inbox;
use crate::clocks::Clocks;
use crate::rules::Rules;
use crate::{commons, run};

const NOT_BOOTED: &str = "no nodes have booted";

fn last_word(result: Result<Status>) -> Event {
    result.map_or_else(
        |error| {
            tracing::error!("{error:#}");
            Event::Failed(format!("{error:#}"))
        },
        Event::Finished,
    )
}

/// A rig has one run, and is then thrown away.
pub async fn serve_rig(mut inbox: Inbox) -> Result<()> {
    let mut early = Vec::new();
    while let Some((command, client)) = inbox.recv().await {
        match command {
            Command::Boot(boot) => {
                let early = std::mem::take(&mut early);
                client.send(last_word(
                    run::run(*boot, &client, early, &mut inbox, false).await,
                ));
            }
            Command::Request { id, request } => early.push((request, client.asker(id))),
            _ => client.send(Event::Failed(NOT_BOOTED.into())),
        }
    }
    Ok(())
}

pub async fn serve_host(mut config: HostConfig, mut inbox: Inbox) -> Result<()> {
    let clocks = Clocks::in_virtual_time()?;
    // From now on Dom0 takes turns with the user's other domains.
    clocks.timeline(Op::Busy, 0)?;
    std::fs::create_dir_all("/run/vtsim")?;
    run::clean_up().await?;
    commons::serve(&mut config, None, &mut inbox).await?;
    Rules.remove()?;
    loop {
        // PSX acts on domains that have not joined, and a run leaves its own policy behind.
        clocks.set_turns(config.policy, config.tick)?;
        let Some((command, client)) = inbox.recv().await else {
            return Ok(());
        };
        match command {
            Command::Boot(boot) => {
                let result = run::run(*boot, &client, Vec::new(), &mut inbox, true).await;
                let cleaned = run::clean_up().await.and_then(|()| Rules.remove());
                client.send(last_word(
                    result.and_then(|status| cleaned.map(|()| status)),
                ));
            }
            Command::Request { id, request } => match (request, client.asker(id)) {
                first @ (Request::Join(_), _) => {
                    commons::serve(&mut config, Some(first), &mut inbox).await?
                }
                (Request::Set { policy, tick }, asker) => {
                    config.set(policy, tick);
                    asker.answer(Ok(Status::default()));
                }
                (_, asker) => {
                    let cause = "nothing is in virtual time; start a run, or `vtctl join` a domain";
                    asker.answer(Err(Refusal::BadRequest(cause.into())));
                }
            },
            _ => client.send(Event::Failed(NOT_BOOTED.into())),
        }
    }
}
