//! Takes commands while nothing is in virtual time, until one starts a run or joins a domain.

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_libxc::Xen;
use vtsim_protocol::daemon::{Boot, Command, Event, Request, Status};
use vtsim_scenario::HostConfig;

use crate::clients::{Client, Inbox};
use crate::clocks::{self, Clocks};
use crate::frame_room::FramesOverflowed;
use crate::platform::Platform;
use crate::{joined, netfilter, run, toolstack};

const NOT_BOOTED: &str = "no nodes have booted";

/// QEMU is thrown away after one run, so nothing is cleaned up.
pub async fn in_qemu(mut inbox: Inbox) -> Result<()> {
    let mut early_requests = Vec::new();
    while let Some((command, client)) = inbox.recv().await {
        match command {
            Command::Boot(boot) => {
                let requests = std::mem::take(&mut early_requests);
                let result = run::run(&boot, &Platform::Qemu, &client, requests, &mut inbox).await;
                client.send(final_event(result));
            }
            Command::Request { id, request } => early_requests.push((request, client.asker(id))),
            _ => client.send(Event::Failed(NOT_BOOTED.into())),
        }
    }
    Ok(())
}

pub async fn on_host(mut config: HostConfig, mut inbox: Inbox) -> Result<()> {
    let xen = Xen::open()?;
    // From now on Dom0 takes turns with the user's other domains.
    xen.timeline(Op::Busy, 0)?;
    std::fs::create_dir_all("/run/vtsim")?;
    // A daemon that died may have left a run's domains, or joined ones.
    remove_nodes().await?;
    joined::serve(&mut config, None, &mut inbox).await?;
    netfilter::remove_rules()?;
    loop {
        // PSX acts on domains that have not joined, and a run leaves its own policy behind.
        clocks::set_turns(&xen, config.policy, config.tick)?;
        let Some((command, client)) = inbox.recv().await else {
            return Ok(());
        };
        match command {
            Command::Boot(boot) => {
                let result = run_on_host(&boot, &client, &mut inbox).await;
                let cleaned = remove_nodes()
                    .await
                    .and_then(|()| netfilter::remove_rules());
                client.send(final_event(
                    result.and_then(|status| cleaned.map(|()| status)),
                ));
            }
            Command::Request { id, request } => match (request, client.asker(id)) {
                first @ (Request::Join(_), _) => {
                    joined::serve(&mut config, Some(first), &mut inbox).await?
                }
                (Request::Set { policy, tick }, asker) => {
                    config.set(policy, tick);
                    asker.answer(Status::default());
                }
                (_, asker) => asker
                    .refuse("nothing is in virtual time; start a run, or `vtctl join` a domain"),
            },
            _ => client.send(Event::Failed(NOT_BOOTED.into())),
        }
    }
}

async fn run_on_host(boot: &Boot, owner: &Client, inbox: &mut Inbox) -> Result<Status> {
    run::run(boot, &Platform::host()?, owner, Vec::new(), inbox).await
}

/// Removes a run's domains and its bridge, however it ended.
async fn remove_nodes() -> Result<()> {
    toolstack::xl::destroy_nodes().await?;
    netfilter::remove_bridge()
}

fn final_event(result: Result<Status>) -> Event {
    match result.map_err(anyhow::Error::downcast) {
        Ok(status) => Event::Finished(status),
        Err(Ok(FramesOverflowed(at))) => Event::FramesOverflowed(at),
        Err(Err(error)) => {
            tracing::error!("{error:#}");
            Event::Failed(format!("{error:#}"))
        }
    }
}
