//! A pcap file for each interface that is captured.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use vtsim_plan::{Capture, Capturing, InterfaceId, Scenario, Span};
use vtsim_results::files::NODES;

use crate::lengths::Lengths;

/// The format's seconds start again in the year 2106.
const ERA_NANOS: u64 = (1 << 32) * 1_000_000_000;

pub struct Captures {
    files: BTreeMap<InterfaceId, PathBuf>,
    header: PcapHeader,
    header_bytes: usize,
    start_date: Span,
}

impl Captures {
    /// `out` is the run's folder.
    pub fn create(scenario: &Scenario, capturing: &Capturing, out: &Path) -> io::Result<Self> {
        let header = PcapHeader {
            ts_resolution: PcapTsResolution::NanoSecond,
            snaplen: capturing.max_bytes,
            ..PcapHeader::default()
        };
        let mut empty = Vec::new();
        header.write_to(&mut empty).map_err(io::Error::other)?;
        let create = |&id: &InterfaceId| {
            let interface = scenario.network.interface(id);
            let path = out
                .join(NODES)
                .join(scenario.network.name(interface.node.into()))
                .join(format!("{}.pcap", interface.name));
            fs::write(&path, &empty).map(|()| (id, path))
        };
        let files = capturing.interfaces.iter().map(create);
        Ok(Self {
            files: files.collect::<io::Result<_>>()?,
            header,
            header_bytes: empty.len(),
            start_date: scenario.start_date,
        })
    }

    pub fn write(&self, captures: &[Capture], lengths: &mut Lengths) -> io::Result<()> {
        let mut by_file = BTreeMap::<_, Vec<_>>::new();
        for capture in captures {
            by_file.entry(capture.interface).or_default().push(capture);
        }
        for (interface, captures) in by_file {
            if let Some(path) = self.files.get(&interface) {
                lengths.append(path, &self.encode(&captures)?[self.header_bytes..])?;
            }
        }
        Ok(())
    }

    /// As a whole file, with its header.
    fn encode(&self, captures: &[&Capture]) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut writer =
            PcapWriter::with_header(&mut bytes, self.header).map_err(io::Error::other)?;
        for capture in captures {
            let date = (capture.time + self.start_date).as_nanos() % ERA_NANOS;
            let packet = PcapPacket::new(
                Duration::from_nanos(date),
                capture.length,
                &capture.bytes[..],
            );
            writer
                .write_packet(&packet.map_err(io::Error::other)?)
                .map_err(io::Error::other)?;
        }
        Ok(bytes)
    }
}
