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
mod serving;
mod settler;
mod toolstack;
mod traffic;
mod vm;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use tokio::sync::mpsc;
use vtsim_protocol::daemon::DOM0_SOCKET;

use serving::{serve_host, serve_rig};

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
