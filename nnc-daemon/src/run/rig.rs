//! What a run has from its first boot to its end.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::time::{Interval, MissedTickBehavior, interval};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::{Boot, Request};

use super::changes::objection;
use super::devices::Devices;
use super::nodes::Nodes;
use crate::clients::{Asker, Client};
use crate::clocks::{Clocks, Timekeeping};
use crate::datapath::DataPath;
use crate::platform::Platform;
use crate::toolstack::{Created, Origin};

/// The answer to a command that is for no run in this phase.
pub const BUSY: &str = "another run is going on";

/// On Dom0's clock. A status costs a call for each node, so large runs report less often.
const STATUS_PERIOD: Duration = Duration::from_millis(20);
const NODES_PER_STATUS_PERIOD: usize = 32;

pub enum Wake {
    Alarm,
    Created(NodeId, Result<Created>),
    Frontends,
    StatusPeriod,
}

pub struct Rig<'a> {
    pub platform: &'a Platform,
    pub clocks: &'a Timekeeping,
    /// The vtctl that started the run, and gets its events.
    pub owner: &'a Client,
    pub nodes: Nodes<'a>,
    pub devices: Devices,
    /// Requests that wait for nodes to boot, or for every clock to reach one time.
    pub deferred: Vec<(Request, Asker)>,
    status_timer: Interval,
}

impl<'a> Rig<'a> {
    pub fn new(
        boot: &'a Boot,
        platform: &'a Platform,
        clocks: &'a Timekeeping,
        owner: &'a Client,
        requests: Vec<(Request, Asker)>,
    ) -> Result<Self> {
        let periods = boot.guests.len().div_ceil(NODES_PER_STATUS_PERIOD).max(1);
        let mut status_timer = interval(STATUS_PERIOD * periods.try_into()?);
        status_timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let nodes = Nodes::new(boot, platform, clocks, owner)?;
        Ok(Self {
            platform,
            clocks,
            owner,
            devices: Devices::new(boot, &nodes.store)?,
            nodes,
            deferred: requests
                .into_iter()
                .filter_map(|it| screen(it, clocks))
                .collect(),
            status_timer,
        })
    }

    pub async fn wait(&mut self) -> Result<Wake> {
        tokio::select! {
            biased;
            alarm = self.clocks.alarm() => alarm.map(|()| Wake::Alarm),
            (id, created) = self.nodes.next_domain() => Ok(Wake::Created(id, created)),
            news = self.devices.news() => news.map(|()| Wake::Frontends),
            _ = self.status_timer.tick() => Ok(Wake::StatusPeriod),
            () = self.owner.gone() => bail!("vtctl has gone"),
        }
    }

    /// Gives a new domain its cards and block devices, and lets it boot.
    pub fn launch(
        &mut self,
        id: NodeId,
        created: Result<Created>,
        path: &mut impl DataPath,
    ) -> Result<DomainId> {
        let launched = created.and_then(|created| {
            let (domain, is_template) =
                (created.domain, matches!(created.origin, Origin::Template));
            self.nodes.attach(id, created)?;
            if !is_template {
                path.connect(id, domain)?;
                self.devices.offer(id, domain)?;
            }
            self.clocks.xen().unpause(domain)?;
            Ok(domain)
        });
        launched.with_context(|| format!("cannot start node {}", self.nodes.get(id).status().name))
    }
}

/// Refuses a request that the run could take in no phase, and returns any other.
pub fn screen((request, asker): (Request, Asker), clocks: &dyn Clocks) -> Option<(Request, Asker)> {
    let Some(cause) = objection(&request, clocks.is_virtual()) else {
        return Some((request, asker));
    };
    asker.refuse(cause);
    None
}
