//! NNC, the NetWarp network control: boots the nodes, and holds every frame between them until its
//! virtual delivery time.
//!
//! It is one thread, and it never waits for a timer while a node is held: in QEMU, NSX takes an
//! idle Dom0 as proof that every frame has been stamped or delivered.
//!
//! | module | job |
//! |---|---|
//! | [`clients`], [`hostlink`] | Bring commands in and events out: by a socket, and to the host of QEMU. |
//! | [`serving`] | Waits for work, which is either of the next two. |
//! | [`run`] | One scenario, from booting its nodes to their last output. |
//! | [`joined`] | Virtual time for domains that the user made with `xl`. |
//! | [`event_loop`] | Drives either of those. |
//! | [`traffic`] | Joins a data path to the frame engine, and tells Xen what it must know of the network. |
//! | [`datapath`], [`direct`], [`netfilter`] | How frames come from the nodes and go to them. |
//! | [`xenbus`] | What the backends of the cards and the block devices share. |
//! | [`clocks`], [`pause`] | Read and steer the clocks; `pause`, `advance` and `resume`. |
//! | [`platform`], [`toolstack`] | What differs between QEMU and a real host; making domains. |

mod clients;
mod clocks;
mod datapath;
mod direct;
mod event_loop;
#[cfg(test)]
mod fakes;
mod frame_room;
mod hostlink;
mod introspection;
mod joined;
mod netfilter;
mod pause;
mod platform;
mod run;
mod serving;
mod toolstack;
mod traffic;
mod watch;
mod xenbus;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use tokio::sync::mpsc;
use vtsim_protocol::daemon::DOM0_SOCKET;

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
    runtime.block_on(serve(&arguments))
}

async fn serve(arguments: &Arguments) -> Result<()> {
    let (commands, inbox) = mpsc::unbounded_channel();
    let socket = clients::listen(&arguments.socket, commands.clone());
    if arguments.hostlink {
        tokio::select! {
            biased;
            result = serving::in_qemu(inbox) => result,
            result = hostlink::serve(commands) => result.context("the host link failed"),
            result = socket => result,
        }
    } else {
        let config = vtsim_scenario::load_host_config(&arguments.config)?;
        tokio::select! {
            biased;
            result = serving::on_host(config, inbox) => result,
            result = socket => result,
        }
    }
}
