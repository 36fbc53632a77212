//! Virtual time for domains that the user made with xl. It lasts while any of them has joined.
//!
//! They stay on their own bridges. Only frames from one of them to another are held.

mod journal;

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use nsx_abi::control::{DomainState, MAX_NANOS, NSX_VIRQ, Op};
use nsx_abi::{Span, VirtualTime};
use vtsim_channel::Events;
use vtsim_libxc::DomainId;
use vtsim_plan::{Network, NodeAction, NodeId};
use vtsim_protocol::daemon::{
    Change, Command, Event, NodeState, NodeStatus, Refusal, Request, Status,
};
use vtsim_scenario::HostConfig;

use crate::bridge::Vif;
use crate::clients::{Asker, Inbox};
use crate::clocks::Clocks;
use crate::descriptors::Watch;
use crate::pacing::Pacing;
use crate::rules::Rules;
use crate::settler::Settler;
use crate::toolstack::{self, Listed};
use crate::traffic::Traffic;
use journal::{Entry, Journal};

const OCCUPIED: &str = "domains have joined virtual time; `vtctl leave` them first";
const SEATS: u16 = 256;
/// How far the clocks may get if the daemon dies, when no frame stops them sooner.
const LEASE: Span = Span::from_secs(1);

struct Commons<'a> {
    clocks: &'a Clocks,
    config: &'a mut HostConfig,
    events: Events,
    traffic: Traffic<'a>,
    settler: Settler<'a>,
    pacing: Pacing,
    members: BTreeMap<NodeId, Listed>,
    journal: Journal,
    lost_frames: u64,
}

fn state_of(clocks: &Clocks, domain: DomainId) -> Option<DomainState> {
    DomainState::from_number(clocks.domain(Op::Read, domain, 0).ok()?.reading.state)
}

/// Serves from a `first` request to join, or with none takes over from a daemon that died.
pub async fn serve(
    config: &mut HostConfig,
    first: Option<(Request, Asker)>,
    inbox: &mut Inbox,
) -> Result<()> {
    let clocks = Clocks::in_virtual_time()?;
    let mut orphans = toolstack::list()?;
    orphans.retain(|listed| state_of(&clocks, listed.domain) == Some(DomainState::Joined));
    if orphans.is_empty() && first.is_none() {
        return Ok(());
    }
    let mut commons = Commons::open(&clocks, config, !orphans.is_empty())?;
    // Should the daemon fail, the rule must stay, or frames would pass with no delay.
    let rules = Rules::for_joined_domains()?;
    orphans
        .into_iter()
        .try_for_each(|listed| commons.seat(listed))?;
    if let Some((request, asker)) = first {
        commons.on_request(&request, asker)?;
    }
    let watch = Watch::new(&commons.events)?;
    while !commons.members.is_empty() {
        commons.settle()?;
        tokio::task::yield_now().await;
        tokio::select! {
            biased;
            Some((command, client)) = inbox.recv() => match command {
                Command::Request { id, request } => commons.on_request(&request, client.asker(id))?,
                _ => client.send(Event::Failed(OCCUPIED.into())),
            },
            ready = commons.traffic.queues.watch.readable() => ready?,
            ready = watch.readable() => ready?,
        }
    }
    rules.remove()
}

impl<'a> Commons<'a> {
    fn open(clocks: &'a Clocks, config: &'a mut HostConfig, is_taking_over: bool) -> Result<Self> {
        let mut network =
            Network::of_nodes((0..SEATS).map(|seat| seat.to_string()), Span::from_secs(1));
        network.mesh = Some(config.link.clone());
        let (journal, events) = (Journal::open()?, Events::open()?);
        let (mut pacing, mut lost_frames) =
            (Pacing::new(false, VirtualTime::from_nanos(MAX_NANOS)), 0);
        if !is_taking_over {
            clocks.timeline(Op::Reset, 0)?;
        } else if let Some(last) = journal.read() {
            let lost = Rules::frames_queued()?.saturating_sub(last.released_frames);
            tracing::warn!("took over from a daemon that died; frames lost with it: {lost}");
            (pacing.hold_at, lost_frames) = (last.hold_at, last.lost_frames + lost);
        }
        events.bind_virq(NSX_VIRQ)?;
        let mut traffic = Traffic::new(clocks, &network)?;
        traffic.queues.keep_offloaded_frames_whole()?;
        Ok(Self {
            clocks,
            config,
            events,
            traffic,
            settler: Settler::new(clocks)?,
            pacing,
            members: BTreeMap::new(),
            journal,
            lost_frames,
        })
    }

    /// Does all that there is to do, and tells Xen so.
    fn settle(&mut self) -> Result<()> {
        loop {
            self.events.take_pending()?;
            let notices = self.settler.begin()?;
            let gone = self.members.iter().filter(|(_, member)| {
                state_of(self.clocks, member.domain) != Some(DomainState::Joined)
            });
            for id in gone.map(|(id, _)| *id).collect::<Vec<_>>() {
                self.unseat(id)?;
            }
            let sys_lvt = self.clocks.timeline(Op::Read, 0)?.sys_lvt;
            self.traffic.deliver(sys_lvt)?;
            self.clocks.timeline(
                Op::SetLimit,
                self.pacing.hold_at.min(sys_lvt + LEASE).as_nanos(),
            )?;
            if sys_lvt >= self.pacing.hold_at && self.pacing.has_waiters() {
                self.clocks.timeline(Op::PullUp, 0)?;
                let status = self.status()?;
                self.pacing.arrived(&status);
            }
            self.settler.wait_for_kernel()?;
            if !self.traffic.admit()? {
                self.traffic.take_report();
                let (hold_at, released_frames) =
                    (self.pacing.hold_at, self.traffic.queues.released);
                self.journal.write(Entry {
                    hold_at,
                    released_frames,
                    lost_frames: self.lost_frames,
                })?;
                return self.settler.finish(notices);
            }
        }
    }

    fn on_request(&mut self, request: &Request, asker: Asker) -> Result<()> {
        self.settler.begin()?;
        let result = match request {
            Request::Pause | Request::Resume | Request::AdvanceBy(_) | Request::AdvanceTo(_) => {
                if let Some(asker) = self.pacing.steer(self.clocks, request, asker)? {
                    asker.answer(Ok(self.status()?));
                }
                return Ok(());
            }
            _ => self.obey(request),
        };
        asker.answer(match result {
            Ok(()) => Ok(self.status()?),
            Err(error) => Err(Refusal::BadRequest(format!("{error:#}"))),
        });
        Ok(())
    }

    fn obey(&mut self, request: &Request) -> Result<()> {
        let member = |name: &str| {
            self.members
                .iter()
                .find(|(_, member)| member.is_called(name))
                .with_context(|| format!("{name:?} has not joined"))
        };
        match request {
            Request::Status => Ok(()),
            Request::Join(name) if member(name).is_ok() => Ok(()),
            Request::Join(name) => self.join(name),
            Request::Leave(name) => {
                let (&id, member) = member(name)?;
                self.clocks.domain(Op::Release, member.domain, 0)?;
                self.unseat(id)
            }
            Request::Change(Change::Node(name, NodeAction::Dilate(factor))) => Ok(self
                .clocks
                .domain(
                    Op::SetDilation,
                    member(name)?.1.domain,
                    factor.as_millionths(),
                )
                .map(drop)?),
            Request::Set { policy, tick } => {
                self.config.set(*policy, *tick);
                self.traffic.brief_xen(self.config.policy, self.config.tick)
            }
            _ => bail!("that works only on the nodes of a scenario"),
        }
    }

    fn join(&mut self, name: &str) -> Result<()> {
        let listed = toolstack::list()?
            .into_iter()
            .find(|listed| listed.is_called(name));
        let listed = listed.with_context(|| format!("there is no domain {name:?}"))?;
        ensure!(
            self.members.len() < SEATS.into(),
            "{SEATS} domains have joined, which is the most"
        );
        ensure!(listed.domain.0 != 0, "Dom0 must keep real time");
        ensure!(
            Vif::of(listed.domain)
                .and_then(|vif| vif.is_forwarding())
                .unwrap_or(false),
            "{name} needs its first network interface up and on a bridge"
        );
        self.clocks
            .domain(Op::Adopt, listed.domain, 0)
            .with_context(|| format!("{name} cannot join; only 64-bit PV guests in Pool-0 can"))?;
        self.seat(listed)
    }

    fn seat(&mut self, listed: Listed) -> Result<()> {
        let id = (0..SEATS)
            .map(NodeId)
            .find(|id| !self.members.contains_key(id))
            .context("no seat is free")?;
        let vif = Vif::of(listed.domain)?;
        vif.hold_frames(true)?;
        self.settler.raise_netback(listed.domain)?;
        self.traffic.connect(id, listed.domain, vif);
        self.members.insert(id, listed);
        self.traffic.brief_xen(self.config.policy, self.config.tick)
    }

    fn unseat(&mut self, id: NodeId) -> Result<()> {
        self.members.remove(&id);
        // Its interface may have gone with it.
        self.traffic.disconnect(id)?.hold_frames(false).ok();
        Ok(())
    }

    fn status(&self) -> Result<Status> {
        let sys_lvt = self.clocks.timeline(Op::Read, 0)?.sys_lvt;
        let describe = |member: &Listed| {
            let readings: Vec<_> = (0..)
                .map_while(|vcpu| self.clocks.domain(Op::Read, member.domain, vcpu).ok())
                .map(|call| call.reading)
                .collect();
            Some(NodeStatus {
                name: member.name.clone(),
                state: NodeState::Running,
                lvt: readings.first()?.lvt,
                vcpus: readings.iter().map(|reading| reading.vcpu_lvt).collect(),
                cpu: readings.first()?.cpu,
                ..NodeStatus::default()
            })
        };
        Ok(Status {
            sys_lvt,
            paused: sys_lvt >= self.pacing.hold_at,
            nodes: self.members.values().filter_map(describe).collect(),
            frames: self.traffic.counts(),
            lost_frames: self.lost_frames,
            speed: None,
        })
    }
}
