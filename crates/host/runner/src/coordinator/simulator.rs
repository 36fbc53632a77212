//! vtctl's end of [`vtsim_lockstep`]. Nothing that the simulator says is trusted.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};

use vtsim_lockstep::{Header, Kind, VERSION, read_record, write_record};
use vtsim_plan::{Alterations, NodeId, Payload, RemotePacket, Scenario, VirtualTime, Way};
use vtsim_protocol::window::{Grant, Window};
use vtsim_rig::logs::tail;

use crate::child::{self, SocketChild};
use crate::options::Options;
use crate::timeouts::HANG_TIMEOUT;
use vtsim_results::RunError;
use vtsim_results::files::SIMULATOR_LOG;

const FRAME_BYTES: std::ops::RangeInclusive<usize> = 14..=1514;

pub struct Simulator<'a> {
    program: SocketChild<'a>,
    nodes: usize,
    log: PathBuf,
}

fn protocol_error<T>(cause: String) -> io::Result<T> {
    Err(io::Error::new(ErrorKind::InvalidData, cause))
}

impl<'a> Simulator<'a> {
    pub fn start(
        scenario: &Scenario,
        options: &'a Options,
        planned: &vtsim_plan::Simulator,
    ) -> Result<Self, RunError> {
        let log = options.recording.out.join(SIMULATOR_LOG);
        let start = || {
            let output = File::create(&log)?;
            let mut shell = child::command("/bin/sh");
            shell
                .args(["-c", "--", &planned.command])
                .current_dir(&planned.folder)
                .process_group(0);
            shell
                .env("VTSIM_OUT", path::absolute(&options.recording.out)?)
                .stdout(output.try_clone()?)
                .stderr(output);
            SocketChild::start(shell, &options.interrupted, HANG_TIMEOUT)
        };
        let mut simulator = Self {
            program: start().map_err(RunError::io("start the simulator"))?,
            nodes: scenario.nodes.len(),
            log,
        };
        simulator
            .greet(scenario)
            .map_err(|error| simulator.failure(&error))?;
        Ok(simulator)
    }

    fn greet(&mut self, scenario: &Scenario) -> io::Result<()> {
        let addresses: Vec<u8> = scenario
            .nodes_with_ids()
            .flat_map(|(id, _)| id.mac().0)
            .collect();
        let node = self.nodes.try_into().map_err(io::Error::other)?;
        write_record(
            &mut self.program,
            Header {
                node,
                peer: VERSION,
                ..Header::new(Kind::Start, scenario.seed)
            },
            &addresses,
        )?;
        match read_record(&mut self.program)?.0 {
            Header {
                kind: Kind::Ready,
                peer: VERSION,
                ..
            } => Ok(()),
            Header {
                kind: Kind::Ready,
                peer,
                ..
            } => protocol_error(format!(
                "it speaks version {peer} of the protocol, and vtctl {VERSION}"
            )),
            Header { kind, .. } => protocol_error(format!("it sent {kind:?} in place of Ready")),
        }
    }

    /// Sends it the frames of the window. The grant has those that it delivers, and ends where the
    /// simulator says, or at `cap`.
    pub fn exchange(&mut self, window: Window, cap: VirtualTime) -> Result<Grant, RunError> {
        self.try_exchange(window, cap)
            .map_err(|error| self.failure(&error))
    }

    fn try_exchange(&mut self, window: Window, cap: VirtualTime) -> io::Result<Grant> {
        let mut frames: Vec<Payload> = window
            .packets
            .into_iter()
            .filter_map(|packet| packet.payload)
            .collect();
        frames.sort_by_key(|payload| (payload.sent, payload.from));
        let now = window.end;
        let mut bytes = Vec::new();
        for Payload { from, sent, frame } in frames {
            write_record(
                &mut bytes,
                Header {
                    peer: from.0.into(),
                    sent_ns: sent.as_nanos(),
                    ..Header::new(Kind::Frame, 0)
                },
                &frame,
            )?;
        }
        write_record(
            &mut bytes,
            Header {
                sent_ns: window.quiet_until.as_nanos(),
                ..Header::new(Kind::Run, now.as_nanos())
            },
            &[],
        )?;
        self.program.write_all(&bytes)?;
        let mut packets = Vec::new();
        loop {
            let (header, frame) = read_record(&mut self.program)?;
            let time = VirtualTime::from_nanos(header.time_ns);
            match header.kind {
                Kind::Grant if time > now => {
                    return Ok(Grant {
                        until: Some(time.min(cap)),
                        packets,
                        signals: Vec::new(),
                    });
                }
                Kind::Deliver if time >= now => packets.push(self.packet(header, frame)?),
                kind @ (Kind::Grant | Kind::Deliver) => {
                    return protocol_error(format!(
                        "it sent a {kind:?} for {time}, which is in the past: the nodes are at {now}"
                    ));
                }
                kind => {
                    return protocol_error(format!(
                        "it sent {kind:?} in place of Deliver or Grant"
                    ));
                }
            }
        }
    }

    /// Checks a frame that it delivers.
    fn packet(&self, header: Header, frame: Vec<u8>) -> io::Result<RemotePacket> {
        let node = |number: u32| match u16::try_from(number) {
            Ok(number) if usize::from(number) < self.nodes => Ok(NodeId(number)),
            _ => protocol_error(format!(
                "it named node {number}, and there are {}",
                self.nodes
            )),
        };
        if !FRAME_BYTES.contains(&frame.len()) || header.time_ns > vtsim_plan::MAX_NANOS {
            return protocol_error(format!(
                "no node can take a frame of {} bytes at {} ns",
                frame.len(),
                header.time_ns
            ));
        }
        Ok(RemotePacket {
            rank: 0,
            arrives: VirtualTime::from_nanos(header.time_ns),
            way: Way::Outside,
            bytes: frame.len().try_into().map_err(io::Error::other)?,
            flow: 0,
            alterations: Alterations::default(),
            targets: vec![node(header.node)?.into()],
            payload: Some(Payload {
                from: node(header.peer)?.into(),
                sent: VirtualTime::from_nanos(header.sent_ns),
                frame,
            }),
        })
    }

    /// Tells it that the run is over, and gives it a few seconds to write its own results.
    pub fn end(&mut self) -> Result<(), RunError> {
        write_record(&mut self.program, Header::new(Kind::End, 0), &[]).ok();
        match self.program.wait_for_exit() {
            Some(status) if !status.success() => {
                Err(self.failure(&ErrorKind::UnexpectedEof.into()))
            }
            _ => Ok(()),
        }
    }

    fn failure(&mut self, error: &io::Error) -> RunError {
        let cause = match error.kind() {
            _ if self.program.is_interrupted() => return RunError::Interrupted,
            ErrorKind::InvalidData | ErrorKind::TimedOut => error.to_string(),
            _ => self
                .program
                .wait_for_exit()
                .map_or("it closed its socket".into(), |status| {
                    format!("it ended ({status})")
                }),
        };
        RunError::Failed(format!(
            "the simulator failed: {cause}. The end of {}:\n{}",
            self.log.display(),
            tail(&self.log)
        ))
    }
}
