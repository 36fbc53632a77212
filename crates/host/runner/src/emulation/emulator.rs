//! The emulator's loop: it reads the portals, advances the model to the wall clock's time, and
//! sends what the model delivers.

use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use vtsim_plan::{Action, NodeId, Plan, Span, TimedAction, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, NodeStatus, Status};

use super::port::Port;
use super::switching::Switching;

/// How long the emulator runs between two reports.
const REPORT_PERIOD: Span = Span::from_millis(100);
/// A model that is behind catches up by this much at a time, and reads its portals in between.
const LONGEST_STEP: Span = Span::from_millis(5);
/// So that one busy portal cannot starve the others.
const READS_PER_TURN: usize = 64;

#[derive(Debug, thiserror::Error)]
#[error("portal {portal}: {source}{}", hint(source))]
pub struct PortalError {
    portal: String,
    source: io::Error,
}

fn hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; a device needs root, or CAP_NET_ADMIN and CAP_NET_RAW"
        }
        _ => "",
    }
}

pub struct Emulator<'a> {
    plan: &'a Plan,
    ports: Vec<Port>,
    switching: Switching,
    /// The scripted events that are yet to happen.
    events: &'a [TimedAction],
    /// When time 0 was.
    zero: Instant,
    /// How far the model has got.
    clock: VirtualTime,
}

/// What has happened since the last report.
pub struct Report {
    /// As the daemon of a rig would send them.
    pub events: Vec<Event>,
    /// The most by which the model was late for a step.
    pub lag: Span,
}

/// Names the portal in an I/O error.
fn at_portal(plan: &Plan, id: NodeId) -> impl FnOnce(io::Error) -> PortalError {
    move |source| PortalError {
        portal: plan.node(id).name.clone(),
        source,
    }
}

impl<'a> Emulator<'a> {
    /// Time 0 is now.
    pub fn open(plan: &'a Plan, capture: bool) -> Result<Self, PortalError> {
        let open = |(id, portal)| Port::open(portal).map_err(at_portal(plan, id));
        // Linux would otherwise wake us up to 50 µs late.
        nix::sys::prctl::set_timerslack(1).ok();
        Ok(Self {
            plan,
            ports: (0..)
                .map(NodeId)
                .zip(&plan.portals)
                .map(open)
                .collect::<Result<_, _>>()?,
            switching: Switching::new(plan, capture),
            events: &plan.events,
            zero: Instant::now(),
            clock: VirtualTime::ZERO,
        })
    }

    pub fn has_ended(&self) -> bool {
        self.clock >= self.plan.stop
    }

    fn now(&self) -> VirtualTime {
        VirtualTime::from_nanos(
            self.zero
                .elapsed()
                .as_nanos()
                .try_into()
                .unwrap_or(u64::MAX),
        )
    }

    /// Runs for [`REPORT_PERIOD`]. If this report `is_last`, it only closes the open sample period.
    pub fn run_until_report(&mut self, is_last: bool) -> Result<Report, PortalError> {
        let end = self.now() + REPORT_PERIOD;
        let mut buffer = vec![0; 1 << 17];
        let mut report = Report {
            events: Vec::new(),
            lag: Span::ZERO,
        };
        while !is_last && !self.has_ended() && self.now() < end {
            let next_event = self.events.first().map_or(self.plan.stop, |event| event.at);
            let next_step = self.switching.model.quiet_until().min(next_event);
            let wake_at = self
                .ports
                .iter()
                .map(|port| port.flush_at)
                .fold(next_step.min(end), Ord::min);
            for id in self.wait(wake_at) {
                self.read(id, &mut buffer)
                    .map_err(at_portal(self.plan, id))?;
            }
            let now = self.now();
            report.lag = report.lag.max(next_step.until(now));
            self.advance(now.min(next_event).min(next_step + LONGEST_STEP))?;
            while let [
                event @ TimedAction {
                    at,
                    action: Action::Network(action),
                },
                later @ ..,
            ] = self.events
                && *at <= self.clock
            {
                self.switching.model.change(action);
                self.events = later;
                report.events.push(Event::Acted(event.clone()));
                self.advance(self.clock)?;
            }
        }
        if is_last || self.has_ended() {
            self.switching.model.end_period();
        }
        report.events.extend([
            Event::Traffic(self.switching.take_report()),
            Event::Status(self.status()),
        ]);
        Ok(report)
    }

    /// Returns the portals that have something to read.
    fn wait(&self, until: VirtualTime) -> Vec<NodeId> {
        let mut ports: Vec<_> = self
            .ports
            .iter()
            .map(|port| PollFd::new(port.as_fd(), PollFlags::POLLIN))
            .collect();
        let wait = Duration::from_nanos(self.now().until(until).as_nanos());
        let was_interrupted = ppoll(&mut ports, Some(wait.into()), None) == Err(Errno::EINTR);
        let ready = (0..)
            .map(NodeId)
            .zip(ports)
            .filter(|(_, port)| !was_interrupted && port.any() != Some(false));
        ready.map(|(id, _)| id).collect()
    }

    fn read(&mut self, id: NodeId, buffer: &mut [u8]) -> io::Result<()> {
        for _ in 0..READS_PER_TURN {
            let Some(packets) = self.ports[id.index()].receive(buffer)? else {
                break;
            };
            let now = self.now();
            for packet in packets {
                self.switching.submit(id, packet, now);
            }
        }
        Ok(())
    }

    /// Advances the model, sends what it delivers, and sends the batches that are due.
    fn advance(&mut self, to: VirtualTime) -> Result<(), PortalError> {
        self.clock = self.clock.max(to);
        let now = self.now();
        while let Some((id, packet)) = self.switching.next_delivery(self.clock, now) {
            let lost = self.ports[id.index()]
                .send(&packet, now)
                .map_err(at_portal(self.plan, id))?;
            self.switching.ledger.overflowed(lost);
        }
        for (id, port) in (0..)
            .map(NodeId)
            .zip(&mut self.ports)
            .filter(|(_, port)| port.flush_at <= now)
        {
            self.switching
                .ledger
                .overflowed(port.flush().map_err(at_portal(self.plan, id))?);
        }
        Ok(())
    }

    fn status(&self) -> Status {
        let portal = |node: &vtsim_plan::Node| NodeStatus {
            name: node.name.clone(),
            state: NodeState::Running,
            lvt: self.clock,
            ..NodeStatus::default()
        };
        Status {
            sys_lvt: self.clock,
            nodes: self.plan.nodes.iter().map(portal).collect(),
            frames: self.switching.ledger.counts,
            ..Status::default()
        }
    }
}
