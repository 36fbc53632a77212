//! NNC: boots the nodes, and holds every frame between them until its virtual delivery time.
//!
//! It is one thread, and it never waits for a timer while a node is held: NSX takes an idle Dom0
//! as proof that every frame has been stamped or delivered.

mod agenda;
mod bridge;
mod clients;
mod clocks;
mod commons;
mod descriptors;
mod hostlink;
mod node;
mod pacing;
mod queue;
mod rules;
mod run;
mod settler;
mod toolstack;
mod traffic;
mod vm;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use nsx_abi::control::Op;
use tokio::sync::mpsc;
use vtsim_protocol::daemon::{Command, DOM0_SOCKET, Event, Refusal, Request, Status};
use vtsim_scenario::HostConfig;

use clients::Inbox;
use clocks::Clocks;
use rules::Rules;

const NOT_BOOTED: &str = "no nodes have booted";

/// Holds the frames of vtsim's nodes until they are due. Runs in Dom0.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// This Dom0 is a QEMU rig's: take commands from the vtctl outside it.
    #[arg(long)]
    hostlink: bool,
    /// On a real machine, the settings for domains that join.
    #[arg(
        long,
        default_value = "/etc/vtsim/daemon.toml",
        conflicts_with = "hostlink"
    )]
    config: PathBuf,
    /// Where to listen for vtctl.
    #[arg(long, default_value = DOM0_SOCKET)]
    socket: PathBuf,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_target(false)
        .without_time()
        .with_writer(std::io::stderr)
        .init();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let (commands, inbox) = mpsc::unbounded_channel();
        let jobs = async {
            match arguments.hostlink {
                true => serve_rig(inbox).await,
                false => {
                    serve_host(vtsim_scenario::load_host_config(&arguments.config)?, inbox).await
                }
            }
        };
        let hostlink = async {
            match arguments.hostlink {
                true => hostlink::serve(commands.clone())
                    .await
                    .context("the host link failed"),
                false => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            result = jobs => result,
            result = hostlink => result,
            result = clients::listen(&arguments.socket, commands.clone()) => result,
        }
    })
}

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
async fn serve_rig(mut inbox: Inbox) -> Result<()> {
    let mut early = Vec::new();
    while let Some((command, client)) = inbox.recv().await {
        match command {
            Command::Boot(boot) => client.send(last_word(
                run::run(
                    *boot,
                    &client,
                    std::mem::take(&mut early),
                    &mut inbox,
                    false,
                )
                .await,
            )),
            Command::Save | Command::Start(_) | Command::Grant(_) => {
                client.send(Event::Failed(NOT_BOOTED.into()))
            }
            Command::Request { id, request } => early.push((request, client.asker(id))),
        }
    }
    Ok(())
}

async fn serve_host(mut config: HostConfig, mut inbox: Inbox) -> Result<()> {
    // From now on Dom0 takes turns with the user's other domains.
    Clocks::in_virtual_time()?.timeline(Op::Busy, 0)?;
    std::fs::create_dir_all("/run/vtsim")?;
    run::clean_up().await?;
    commons::serve(&mut config, None, &mut inbox).await?;
    Rules.remove()?;
    while let Some((command, client)) = inbox.recv().await {
        match command {
            Command::Boot(boot) => {
                let result = run::run(*boot, &client, Vec::new(), &mut inbox, true).await;
                let cleaned = run::clean_up().await.and_then(|()| Rules.remove());
                client.send(last_word(
                    result.and_then(|status| cleaned.map(|()| status)),
                ));
            }
            Command::Request {
                id,
                request: request @ Request::Join(_),
            } => {
                commons::serve(&mut config, Some((request, client.asker(id))), &mut inbox).await?;
            }
            Command::Request {
                id,
                request: Request::Set { policy, tick },
            } => {
                (config.policy, config.tick) =
                    (policy.unwrap_or(config.policy), tick.or(config.tick));
                client.asker(id).answer(Ok(Status::default()));
            }
            Command::Save | Command::Start(_) | Command::Grant(_) => {
                client.send(Event::Failed(NOT_BOOTED.into()))
            }
            Command::Request { id, .. } => {
                let cause = "nothing is in virtual time; start a run, or `vtctl join` a domain";
                client
                    .asker(id)
                    .answer(Err(Refusal::BadRequest(cause.into())));
            }
        }
    }
    Ok(())
}
