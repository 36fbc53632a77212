//! Virtual time for domains that the user made with `xl`. It lasts while any of them has joined.
//!
//! They stay on their own bridges. Only frames from one of them to another are held.

mod journal;
mod members;

use std::convert::Infallible;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, bail, ensure};
use nsx_abi::control::{MAX_NANOS, NSX_VIRQ, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_channel::Events;
use vtsim_libxc::Xen;
use vtsim_plan::{Capturing, Network, NodeAction, NodeId};
use vtsim_protocol::daemon::{Change, Command, Event, Request, Status};
use vtsim_scenario::HostConfig;

use crate::clients::{Asker, Client, Inbox};
use crate::clocks::Clocks;
use crate::datapath::{Batch, DataPath};
use crate::event_loop::{self, Activity};
use crate::netfilter::{self, Netfilter, Vif};
use crate::pause::Pause;
use crate::platform::Platform;
use crate::toolstack::xl::{self, Listed};
use crate::traffic::Traffic;
use journal::{Entry, Journal};
use members::{MAX_MEMBERS, Members, is_on_timeline};

/// How far the clocks may get if the daemon dies, when no frame stops them sooner.
const LEASE: Span = Span::from_secs(1);

struct JoinedDomains<'a> {
    xen: &'a Xen,
    platform: &'a Platform,
    config: &'a mut HostConfig,
    /// Only NSX's alerts come by it.
    events: Events,
    traffic: Traffic<'a, Netfilter<'a>>,
    pause: Pause,
    members: Members,
    journal: Journal,
    /// Frames that earlier daemons held when they died.
    lost_frames: u64,
    /// Whether an alert or a command has come since the last step.
    needs_step: bool,
}

/// Serves from a `first` request to join, or with none takes over from a daemon that died.
pub async fn serve(
    config: &mut HostConfig,
    first: Option<(Request, Asker)>,
    inbox: &mut Inbox,
) -> Result<()> {
    let xen = Xen::open()?;
    let mut orphans = xl::list()?;
    orphans.retain(|listed| is_on_timeline(&xen, listed.domain));
    if orphans.is_empty() && first.is_none() {
        return Ok(());
    }
    let platform = Platform::host()?;
    platform.stop_sys_lvt(&xen)?;
    let mut joined = JoinedDomains::open(&xen, &platform, config, !orphans.is_empty())?;
    for orphan in orphans {
        joined.add(orphan)?;
    }
    if let Some((request, asker)) = first {
        joined.on_request(&request, asker)?;
    }
    event_loop::drive(&mut joined, &platform, &xen, inbox).await?;
    netfilter::remove_rules()
}

impl<'a> JoinedDomains<'a> {
    fn open(
        xen: &'a Xen,
        platform: &'a Platform,
        config: &'a mut HostConfig,
        is_taking_over: bool,
    ) -> Result<Self> {
        let journal = Journal::open(journal::PATH.as_ref())?;
        let mut hold_at = VirtualTime::NEVER;
        let mut lost_frames = 0;
        if !is_taking_over {
            xen.timeline(Op::Reset, 0)?;
        } else if let Some(last) = journal.read() {
            // The old rule still has its count, until the new one replaces it.
            let lost = netfilter::frames_queued()?.saturating_sub(last.released_frames);
            tracing::warn!("took over from a daemon that died; frames lost with it: {lost}");
            hold_at = last.hold_at;
            lost_frames = last.lost_frames + lost;
        }
        let events = Events::open()?;
        events.bind_virq(NSX_VIRQ)?;
        let names = (0..MAX_MEMBERS).map(|id| id.to_string());
        let mut network = Network::of_nodes(names, Span::from_secs(1));
        network.mesh = Some(config.link.clone());
        let path = Netfilter::for_joined_domains(xen, &network)?;
        Ok(Self {
            xen,
            platform,
            config,
            events,
            traffic: Traffic::new(xen, path, &network, 1, None, &Capturing::default())?,
            pause: Pause::new(hold_at, VirtualTime::from_nanos(MAX_NANOS)),
            members: Members::default(),
            journal,
            lost_frames,
            needs_step: true,
        })
    }

    fn on_request(&mut self, request: &Request, asker: Asker) -> Result<()> {
        match request {
            Request::Pause | Request::Resume | Request::AdvanceBy(_) | Request::AdvanceTo(_) => {
                if let Some(asker) = self.pause.steer(self.xen, request, asker)? {
                    asker.answer(self.status()?);
                }
            }
            _ => match self.carry_out(request) {
                Ok(()) => asker.answer(self.status()?),
                Err(error) => asker.refuse(format!("{error:#}")),
            },
        }
        Ok(())
    }

    fn carry_out(&mut self, request: &Request) -> Result<()> {
        match request {
            Request::Status => {}
            Request::Join(name) if self.members.find(name).is_ok() => {}
            Request::Join(name) => self.join(name)?,
            Request::Leave(name) => {
                let (id, domain) = self.members.find(name)?;
                self.xen.domain(Op::Release, domain, 0)?;
                self.remove(id)?;
            }
            Request::Change(Change::Node(name, NodeAction::Dilate(factor))) => {
                let (_, domain) = self.members.find(name)?;
                self.xen
                    .domain(Op::SetDilation, domain, factor.as_millionths())?;
            }
            Request::Set { policy, tick } => {
                self.config.set(*policy, *tick);
                self.configure_xen()?;
            }
            Request::Rewind(_) => bail!("a Xen host keeps no checkpoints"),
            _ => bail!("that works only on the nodes of a scenario"),
        }
        Ok(())
    }

    fn join(&mut self, name: &str) -> Result<()> {
        let listed = xl::list()?
            .into_iter()
            .find(|listed| listed.is_called(name));
        let listed = listed.with_context(|| format!("there is no domain {name:?}"))?;
        self.members.free_id()?;
        ensure!(listed.domain.0 != 0, "Dom0 must keep real time");
        ensure!(
            Vif::of(listed.domain, 0)
                .and_then(|vif| vif.is_forwarding())
                .unwrap_or(false),
            "{name} needs its first network interface up and on a bridge"
        );
        self.xen
            .domain(Op::Adopt, listed.domain, 0)
            .with_context(|| format!("{name} cannot join; only 64-bit PV guests in Pool-0 can"))?;
        self.add(listed)
    }

    /// The domain is on the timeline already.
    fn add(&mut self, listed: Listed) -> Result<()> {
        let id = self.members.free_id()?;
        self.platform.prioritise_netback(listed.domain)?;
        self.traffic.path.connect(id, listed.domain)?;
        self.traffic.add_node(id, listed.domain);
        self.members.insert(id, listed);
        self.configure_xen()
    }

    fn remove(&mut self, id: NodeId) -> Result<()> {
        self.members.remove(id);
        let now = self.xen.sys_lvt()?;
        self.traffic.engine.drop_frames_of(id, now);
        self.traffic.disconnect(id, now)
    }

    /// The user may shut a domain down or destroy it at any time.
    fn remove_departed(&mut self) -> Result<()> {
        for id in self.members.departed(self.xen) {
            self.remove(id)?;
        }
        Ok(())
    }

    fn configure_xen(&mut self) -> Result<()> {
        self.traffic
            .configure_xen(self.config.policy, self.config.tick)
    }

    fn status(&mut self) -> Result<Status> {
        let sys_lvt = self.xen.sys_lvt()?;
        Ok(Status {
            sys_lvt,
            paused: sys_lvt >= self.pause.hold_at(),
            nodes: self.members.statuses(self.xen),
            frames: self.traffic.engine.counts(),
            lost_frames: self.lost_frames,
            speed: None,
        })
    }
}

impl Activity for JoinedDomains<'_> {
    type Outcome = ();
    type Wake = Infallible;

    fn frames(&self) -> BorrowedFd<'_> {
        self.traffic.path.as_fd()
    }

    fn events(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }

    /// The loop calls this each time before it settles, so the journal is then up to date.
    fn on_frames(&mut self, batch: Batch) -> Result<bool> {
        self.remove_departed()?;
        let was_any = self.traffic.receive(batch)?;
        // Nobody reads the frames' records, and they must not pile up.
        self.traffic.engine.take_report();
        self.journal.write(Entry {
            hold_at: self.pause.hold_at(),
            released_frames: self.traffic.path.frames_released(),
            lost_frames: self.lost_frames,
        })?;
        Ok(was_any)
    }

    fn on_events(&mut self) -> Result<bool> {
        let has_alert = !self.events.take_pending()?.is_empty();
        self.needs_step |= has_alert;
        Ok(has_alert)
    }

    fn on_command(&mut self, command: Command, client: Client) -> Result<()> {
        match command {
            Command::Request { id, request } => self.on_request(&request, client.asker(id))?,
            _ => client.send(Event::Failed(
                "domains have joined virtual time; `vtctl leave` them first".into(),
            )),
        }
        self.needs_step = true;
        Ok(())
    }

    async fn wait(&mut self) -> Result<Infallible> {
        std::future::pending().await
    }

    fn on_wake(&mut self, wake: Infallible) -> Result<()> {
        match wake {}
    }

    /// Delivers the frames that are due, and lets the clocks go on as far as they may.
    fn step(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.needs_step) {
            return Ok(());
        }
        self.remove_departed()?;
        let sys_lvt = self.xen.sys_lvt()?;
        self.traffic.advance(sys_lvt)?;
        self.xen
            .set_limit(self.pause.hold_at().min(sys_lvt + LEASE))?;
        if self.pause.is_answer_due(sys_lvt) {
            self.xen.timeline(Op::PullUp, 0)?;
            let status = self.status()?;
            self.pause.answer(&status);
        }
        Ok(())
    }

    fn may_poll(&self) -> bool {
        false
    }

    fn outcome(&mut self) -> Option<()> {
        self.members.is_empty().then_some(())
    }
}
