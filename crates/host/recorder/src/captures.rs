//! A pcap file for each interface that is captured.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::Path;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use vtsim_plan::{Capture, Capturing, InterfaceId, Scenario, Span};
use vtsim_results::files::NODES;

/// The format's seconds start again in the year 2106.
const ERA_NANOS: u64 = (1 << 32) * 1_000_000_000;

pub struct Captures {
    files: BTreeMap<InterfaceId, PcapWriter<BufWriter<File>>>,
    start_date: Span,
}

impl Captures {
    /// `out` is the run's folder.
    pub fn create(scenario: &Scenario, capturing: &Capturing, out: &Path) -> io::Result<Self> {
        // A thousand captures are more open files than the usual soft limit.
        let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;
        let header = PcapHeader {
            ts_resolution: PcapTsResolution::NanoSecond,
            snaplen: capturing.max_bytes,
            ..PcapHeader::default()
        };
        let create = |&id: &InterfaceId| {
            let interface = scenario.network.interface(id);
            let folder = out
                .join(NODES)
                .join(scenario.network.name(interface.node.into()));
            let file = File::create(folder.join(format!("{}.pcap", interface.name)))?;
            let writer = PcapWriter::with_header(BufWriter::new(file), header);
            Ok((id, writer.map_err(io::Error::other)?))
        };
        Ok(Self {
            files: capturing
                .interfaces
                .iter()
                .map(create)
                .collect::<io::Result<_>>()?,
            start_date: scenario.start_date,
        })
    }

    pub fn write(&mut self, capture: &Capture) -> io::Result<()> {
        let date = (capture.time + self.start_date).as_nanos() % ERA_NANOS;
        let packet = PcapPacket::new(
            Duration::from_nanos(date),
            capture.length,
            &capture.bytes[..],
        );
        if let Some(file) = self.files.get_mut(&capture.interface) {
            file.write_packet(&packet.map_err(io::Error::other)?)
                .map_err(io::Error::other)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let mut files = self.files.values_mut();
        files.try_for_each(|file| file.flush().map_err(io::Error::other))
    }
}
