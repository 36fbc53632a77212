//! vtctl's end of [`vtsim_lockstep`]. Nothing that the simulator says is trusted.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{self, PathBuf};

use vtsim_lockstep::{Header, Kind, VERSION, read_record, write_record};
use vtsim_plan::{NodeId, Plan, VirtualTime, Way};
use vtsim_protocol::window::{Cargo, Grant, Parcel, Window};
use vtsim_rig::terminal::tail;

use crate::Options;
use crate::companion::{self, Companion};
use crate::error::RunError;
use crate::folder::SIMULATOR_LOG;
use crate::session::PATIENCE;

const FRAME_BYTES: std::ops::RangeInclusive<usize> = 14..=1514;

pub struct Simulator<'a> {
    program: Companion<'a>,
    nodes: usize,
    log: PathBuf,
}

fn breach<T>(cause: String) -> io::Result<T> {
    Err(io::Error::new(ErrorKind::InvalidData, cause))
}

impl<'a> Simulator<'a> {
    /// If the plan has one.
    pub fn start(plan: &Plan, options: &'a Options) -> Result<Option<Self>, RunError> {
        let Some(planned) = &plan.simulator else {
            return Ok(None);
        };
        let log = options.out.join(SIMULATOR_LOG);
        let start = || {
            let (mut shell, output) = (companion::command("/bin/sh"), File::create(&log)?);
            shell
                .args(["-c", "--", &planned.command])
                .current_dir(&planned.folder)
                .process_group(0);
            shell
                .env("VTSIM_OUT", path::absolute(&options.out)?)
                .stdout(output.try_clone()?)
                .stderr(output);
            Companion::start(shell, &options.interrupted, PATIENCE)
        };
        let mut simulator = Self {
            program: start().map_err(RunError::io("start the simulator"))?,
            nodes: plan.nodes.len(),
            log,
        };
        simulator
            .greet(plan)
            .map_err(|error| simulator.failure(&error))?;
        Ok(Some(simulator))
    }

    fn greet(&mut self, plan: &Plan) -> io::Result<()> {
        let addresses: Vec<u8> = plan
            .nodes_with_ids()
            .flat_map(|(id, _)| id.mac().0)
            .collect();
        let node = self.nodes.try_into().map_err(io::Error::other)?;
        write_record(
            &mut self.program,
            Header {
                node,
                peer: VERSION,
                ..Header::new(Kind::Start, plan.seed)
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
            } => breach(format!(
                "it speaks version {peer} of the protocol, and vtctl {VERSION}"
            )),
            Header { kind, .. } => breach(format!("it sent {kind:?} in place of Ready")),
        }
    }

    pub fn exchange(&mut self, window: Window, cap: VirtualTime) -> Result<Grant, RunError> {
        self.converse(window, cap)
            .map_err(|error| self.failure(&error))
    }

    fn converse(&mut self, window: Window, cap: VirtualTime) -> io::Result<Grant> {
        let mut frames: Vec<Cargo> = window
            .parcels
            .into_iter()
            .filter_map(|parcel| parcel.cargo)
            .collect();
        frames.sort_by_key(|cargo| (cargo.sent, cargo.from));
        let (now, mut bytes, mut parcels) = (window.end, Vec::new(), Vec::new());
        for Cargo { from, sent, frame } in frames {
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
        loop {
            let (header, frame) = read_record(&mut self.program)?;
            let time = VirtualTime::from_nanos(header.time_ns);
            match header.kind {
                Kind::Grant if time > now => {
                    return Ok(Grant {
                        until: Some(time.min(cap)),
                        parcels,
                    });
                }
                Kind::Deliver if time >= now => parcels.push(self.parcel(header, frame)?),
                kind @ (Kind::Grant | Kind::Deliver) => {
                    return breach(format!(
                        "it sent a {kind:?} for {time}, which is in the past: the nodes are at {now}"
                    ));
                }
                kind => return breach(format!("it sent {kind:?} in place of Deliver or Grant")),
            }
        }
    }

    fn parcel(&self, header: Header, frame: Vec<u8>) -> io::Result<Parcel> {
        let node = |number: u32| match u16::try_from(number) {
            Ok(number) if usize::from(number) < self.nodes => Ok(NodeId(number)),
            _ => breach(format!(
                "it named node {number}, and there are {}",
                self.nodes
            )),
        };
        if !FRAME_BYTES.contains(&frame.len()) || header.time_ns > vtsim_plan::MAX_NANOS {
            return breach(format!(
                "no node can take a frame of {} bytes at {} ns",
                frame.len(),
                header.time_ns
            ));
        }
        Ok(Parcel {
            rank: 0,
            arrives: VirtualTime::from_nanos(header.time_ns),
            way: Way::Outside,
            bytes: frame.len().try_into().map_err(io::Error::other)?,
            targets: vec![node(header.node)?.into()],
            cargo: Some(Cargo {
                from: node(header.peer)?,
                sent: VirtualTime::from_nanos(header.sent_ns),
                frame,
            }),
        })
    }

    /// Lets it write its own results.
    pub fn end(mut self) -> Result<(), RunError> {
        write_record(&mut self.program, Header::new(Kind::End, 0), &[]).ok();
        match self.program.status() {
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
                .status()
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
