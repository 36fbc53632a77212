//! NNC: boots the nodes, and holds every frame between them until its virtual delivery time.
//!
//! It is one thread, and it never waits for a timer while a node is held: NSX takes an idle Dom0
//! as proof that every frame has been stamped or delivered.

mod agenda;
mod bridge;
mod clients;
mod descriptors;
mod hostlink;
mod node;
mod pacing;
mod queue;
mod run;
mod toolstack;
mod traffic;
mod vm;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use tokio::sync::mpsc;
use vtsim_protocol::daemon::{Command, DOM0_SOCKET, Event};

use clients::Inbox;

/// Holds the frames of vtsim's nodes until they are due. Runs in Dom0.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Also take commands from the vtctl that runs this rig in QEMU.
    #[arg(long)]
    hostlink: bool,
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
            result = run_jobs(inbox) => result,
            result = hostlink => result,
            result = clients::listen(&arguments.socket, commands.clone()) => result,
        }
    })
}

async fn run_jobs(mut inbox: Inbox) -> Result<()> {
    let mut early = Vec::new();
    while let Some((command, client)) = inbox.recv().await {
        match command {
            Command::Run(job) => {
                let requests = std::mem::take(&mut early);
                if let Err(error) = run::run(*job, &client, requests, &mut inbox).await {
                    tracing::error!("{error:#}");
                    client.send(Event::Failed(format!("{error:#}")));
                }
            }
            Command::Request { id, request } => early.push((request, client.asker(id))),
        }
    }
    Ok(())
}
