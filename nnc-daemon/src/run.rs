//! One scenario's run: first [`booting`], and then [`running`]. The [`rig`] passes from the one to
//! the other. Their parts own the rest of the state, and know of neither:
//!
//! | part | owns |
//! |---|---|
//! | [`nodes`] | Each [`node`], its [`wall_clock`] and [`output_times`], its [`channels`] to Dom0, their [`boot_queue`], and the [`names`] that they get. |
//! | [`devices`] | The block devices, and the requests that wait in them. |
//! | [`agenda`] | The events and live [`changes`] that are yet to happen. |
//! | [`cards`], [`cables`] | What each card has been told of its link, and what that link is. |
//! | [`tcp_watch`] | The nodes' connections, as last seen. |
//! | [`steering`] | Pauses, and the commands of `vtctl` [`exec`] and `vtctl shell` that have not ended. |
//! | [`warm_up`] | Whether the run's seed has taken effect. |
//! | [`windows`] | How far vtctl has let the clocks go. |
//! | [`ending`] | When the run ends, and the wait for the nodes' last output. |

mod agenda;
mod boot_queue;
mod booting;
mod cables;
mod cards;
mod changes;
mod channels;
mod devices;
mod ending;
mod exec;
mod names;
mod node;
mod nodes;
mod output_times;
mod rig;
mod running;
mod steering;
mod tcp_watch;
#[cfg(test)]
mod tests;
mod vm;
mod wall_clock;
mod warm_up;
mod windows;

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_protocol::daemon::{Boot, Datapath, Request, Status};

use crate::clients::{Asker, Client, Inbox};
use crate::clocks::{Clocks, Timekeeping};
use crate::datapath::DataPath;
use crate::direct::Direct;
use crate::event_loop::drive;
use crate::netfilter::Netfilter;
use crate::platform::Platform;
use booting::Booting;
use rig::Rig;
use running::Running;

/// `requests` are those that came before the run, and are answered at time 0.
pub async fn run(
    boot: &Boot,
    platform: &Platform,
    owner: &Client,
    requests: Vec<(Request, Asker)>,
    inbox: &mut Inbox,
) -> Result<Status> {
    let clocks = Timekeeping::open(boot.keeps_virtual_time)?;
    clocks.timeline(Op::Reset, 0)?;
    clocks.timeline(Op::SetExclusive, boot.cpus_share_a_clock.into())?;
    let rig = Rig::new(boot, platform, &clocks, owner, requests)?;
    match boot.datapath {
        Datapath::Direct => {
            let path = Direct::new(boot, rig.nodes.store.clone())?;
            boot_and_run(rig, path, inbox).await
        }
        Datapath::Netfilter => boot_and_run(rig, Netfilter::for_run(&clocks, boot)?, inbox).await,
    }
}

async fn boot_and_run(
    mut rig: Rig<'_>,
    mut path: impl DataPath,
    inbox: &mut Inbox,
) -> Result<Status> {
    let (platform, clocks) = (rig.platform, rig.clocks);
    let job = drive(
        &mut Booting::new(&mut rig, &mut path),
        platform,
        clocks,
        inbox,
    )
    .await?;
    drive(&mut Running::new(rig, path, job)?, platform, clocks, inbox).await
}
