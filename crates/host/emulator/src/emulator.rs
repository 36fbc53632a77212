//! The emulator's loop: it reads the portals, advances the model to the wall clock's time, and
//! sends what the model delivers.

use std::convert::Infallible;
use std::io;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use vtsim_frames::{Content, Engine, FrameError, Settings};
use vtsim_plan::{Action, Capturing, NodeId, Portal, Scenario, Span, TimedAction, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, NodeStatus, Status};

use crate::port::Port;
use crate::switching::Switching;
use vtsim_results::RunError;

/// How long the emulator runs between two reports.
const REPORT_PERIOD: Span = Span::from_millis(100);
/// A model that is behind catches up by this much at a time, and reads its portals in between.
const MAX_STEP: Span = Span::from_millis(5);
/// So that one busy portal cannot starve the others.
const READS_PER_TURN: usize = 64;
/// Past this, as when the model is far behind, frames are dropped as they come in.
const MAX_HELD_BYTES: u64 = 1 << 30;
/// A frame that is delivered more than this after its due time counts as late.
const TOLERANCE: Span = Span::from_millis(1);

fn hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; a device needs root, or CAP_NET_ADMIN and CAP_NET_RAW"
        }
        _ => "",
    }
}

pub struct Emulator<'a> {
    scenario: &'a Scenario,
    ports: Vec<Port>,
    switching: Switching,
    engine: Engine<Infallible>,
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

fn broken(error: FrameError) -> RunError {
    RunError::Failed(error.to_string())
}

/// Names the portal in an I/O error.
fn at_portal(scenario: &Scenario, id: NodeId) -> impl FnOnce(io::Error) -> RunError {
    move |error| {
        RunError::Failed(format!(
            "portal {}: {error}{}",
            scenario.portals[id.index()].name,
            hint(&error)
        ))
    }
}

impl<'a> Emulator<'a> {
    /// Time 0 is now.
    pub fn open(scenario: &'a Scenario, capturing: &Capturing) -> Result<Self, RunError> {
        let open = |(id, portal): (NodeId, &Portal)| {
            Port::open(&portal.kind).map_err(at_portal(scenario, id))
        };
        // Linux would otherwise wake us up to 50 µs late.
        nix::sys::prctl::set_timerslack(1).ok();
        let settings = Settings {
            seed: scenario.seed,
            sync_mode: None,
            capturing: capturing.clone(),
            tolerance: TOLERANCE,
            max_bytes: MAX_HELD_BYTES,
        };
        let mut engine = Engine::new(&scenario.network, settings);
        // Nothing is heard of late here, so no entry need wait.
        engine.end_round(VirtualTime::NEVER).map_err(broken)?;
        Ok(Self {
            scenario,
            ports: (0..)
                .map(NodeId)
                .zip(&scenario.portals)
                .map(open)
                .collect::<Result<_, _>>()?,
            switching: Switching::default(),
            engine,
            events: &scenario.events,
            zero: Instant::now(),
            clock: VirtualTime::ZERO,
        })
    }

    pub fn has_ended(&self) -> bool {
        self.clock >= self.scenario.stop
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
    pub fn run_until_report(&mut self, is_last: bool) -> Result<Report, RunError> {
        let end = self.now() + REPORT_PERIOD;
        let mut buffer = vec![0; 1 << 17];
        let mut report = Report {
            events: Vec::new(),
            lag: Span::ZERO,
        };
        while !is_last && !self.has_ended() && self.now() < end {
            let next_event = self
                .events
                .first()
                .map_or(self.scenario.stop, |event| event.at);
            let next_step = self.engine.quiet_until().min(next_event);
            let wake_at = self
                .ports
                .iter()
                .map(|port| port.flush_at)
                .fold(next_step.min(end), Ord::min);
            for id in self.wait(wake_at) {
                self.read(id, &mut buffer)?;
            }
            let now = self.now();
            report.lag = report.lag.max(next_step.until(now));
            self.advance(now.min(next_event).min(next_step + MAX_STEP))?;
            while let [
                event @ TimedAction {
                    at,
                    action: Action::Network(action),
                },
                later @ ..,
            ] = self.events
                && *at <= self.clock
            {
                self.engine.change(action);
                self.events = later;
                report.events.push(Event::Acted(event.clone()));
                self.advance(self.clock)?;
            }
        }
        if is_last || self.has_ended() {
            self.engine.close();
        }
        report.events.extend([
            Event::Traffic(self.engine.take_report()),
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

    fn read(&mut self, id: NodeId, buffer: &mut [u8]) -> Result<(), RunError> {
        for _ in 0..READS_PER_TURN {
            let Some(packets) = self.ports[id.index()]
                .receive(buffer)
                .map_err(at_portal(self.scenario, id))?
            else {
                break;
            };
            let now = self.now();
            for packet in packets {
                self.switching
                    .submit(&mut self.engine, id, packet, now)
                    .map_err(broken)?;
            }
        }
        Ok(())
    }

    /// Advances the model, sends what it delivers, and sends the batches that are due.
    fn advance(&mut self, to: VirtualTime) -> Result<(), RunError> {
        self.clock = self.clock.max(to);
        let now = self.now();
        let mut packet = Vec::new();
        // Each frame is sent as soon as it is decided, while it is still in the processor's cache.
        while self.engine.next_fate(self.clock, self.clock).is_some() {
            let Some(delivery) = self.engine.next_delivery() else {
                continue;
            };
            let (id, Content::Bytes(frame)) = (NodeId(delivery.to.0), delivery.content);
            packet.clear();
            packet.extend_from_slice(&delivery.offload.0);
            packet.extend_from_slice(&frame);
            let lost = self.ports[id.index()].send(&packet, now);
            self.engine
                .confirm(delivery.ticket, Ok(now))
                .map_err(broken)?;
            self.engine
                .count_overflow(lost.map_err(at_portal(self.scenario, id))?);
        }
        for (id, port) in (0..).map(NodeId).zip(&mut self.ports) {
            if port.flush_at <= now {
                self.engine
                    .count_overflow(port.flush().map_err(at_portal(self.scenario, id))?);
            }
        }
        Ok(())
    }

    fn status(&mut self) -> Status {
        let portal = |portal: &Portal| NodeStatus {
            name: portal.name.clone(),
            state: NodeState::Running,
            lvt: self.clock,
            ..NodeStatus::default()
        };
        Status {
            sys_lvt: self.clock,
            nodes: self.scenario.portals.iter().map(portal).collect(),
            frames: self.engine.counts(),
            ..Status::default()
        }
    }
}
