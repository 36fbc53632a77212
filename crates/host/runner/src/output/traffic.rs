//! What a run's folder says about the network: its tables and the captures.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use vtsim_plan::{
    Capture, FrameRecord, Interface, LinkSample, LinkUsage, Network, Plan, TimedAction,
    TrafficReport, Vertex,
};
use vtsim_report::files::{DELAYS, EVENTS, LINKS, NODES};

use super::delays::{self, Delays};
use super::description::describe_action;
use super::folder::FRAMES;
use super::table::{as_text, table};
use crate::options::Options;

const LINK_COLUMNS: &str = "time_ns,from,to,throughput_bps,frames,bytes,max_queue_frames,lost,queue_drops,down_drops,marked,corrupted";
const FRAME_COLUMNS: &str = "from,to,bytes,sent_ns,received_ns,marked";

pub struct TrafficLog<'a> {
    network: &'a Network,
    links: csv::Writer<File>,
    delays: csv::Writer<File>,
    /// What will be the next row of `delays`.
    open_period: Delays,
    events: csv::Writer<File>,
    frames: Option<csv::Writer<File>>,
    /// One for each interface, or none.
    captures: Vec<PcapWriter<BufWriter<File>>>,
    /// Parallel links count as one.
    pub totals: BTreeMap<[Option<Vertex>; 2], LinkUsage>,
}

/// `*` stands for all of a node's peers.
pub fn end_name(network: &Network, end: Option<Vertex>) -> &str {
    end.map_or("*", |vertex| network.name(vertex))
}

impl<'a> TrafficLog<'a> {
    pub fn create(network: &'a Network, options: &Options) -> io::Result<Self> {
        // A thousand captures are more open files than the usual soft limit.
        let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;
        let header = PcapHeader {
            ts_resolution: PcapTsResolution::NanoSecond,
            snaplen: 1 << 18,
            ..PcapHeader::default()
        };
        let capture = |interface: &Interface| {
            let folder = options
                .out
                .join(NODES)
                .join(network.name(interface.node.into()));
            let file = File::create(folder.join(format!("{}.pcap", interface.name)))?;
            PcapWriter::with_header(BufWriter::new(file), header).map_err(io::Error::other)
        };
        let captured = network.interfaces.iter().filter(|_| options.capture);
        let wired = network.links.iter().flat_map(|link| {
            let [a, b] = link.between.map(Some);
            [[a, b], [b, a]]
                .into_iter()
                .take(link.directions.iter().flatten().count())
        });
        let mut log = Self {
            network,
            links: table(&options.out.join(LINKS), LINK_COLUMNS)?,
            delays: table(&options.out.join(DELAYS), delays::COLUMNS)?,
            open_period: Delays::default(),
            events: table(&options.out.join(EVENTS), "time_ns,node,event")?,
            frames: options
                .log_frames
                .then(|| table(&options.out.join(FRAMES), FRAME_COLUMNS))
                .transpose()?,
            captures: captured.map(capture).collect::<io::Result<_>>()?,
            totals: wired.map(|ends| (ends, LinkUsage::default())).collect(),
        };
        log.flush()?;
        Ok(log)
    }

    pub fn write(&mut self, report: &TrafficReport) -> io::Result<()> {
        for sample in &report.samples {
            self.write_sample(sample)?;
        }
        for record in &report.frames {
            self.write_frame(record)?;
        }
        for capture in &report.captures {
            self.write_capture(capture)?;
        }
        self.flush()
    }

    pub fn write_action(&mut self, plan: &Plan, done: &TimedAction) -> io::Result<()> {
        let (node, what) = describe_action(plan, &done.action);
        self.events.serialize((done.at, node, what))?;
        self.flush()
    }

    pub fn finish(&mut self) -> io::Result<()> {
        if let Some(row) = self.open_period.close() {
            self.delays.serialize(row)?;
        }
        self.flush()
    }

    fn write_sample(&mut self, LinkSample { end, length, usage }: &LinkSample) -> io::Result<()> {
        self.totals.entry(usage.ends).or_default().add(usage);
        let [from, to] = usage.ends.map(|end| as_text(end_name(self.network, end)));
        let throughput =
            u128::from(usage.bytes) * 8_000_000_000 / u128::from(length.as_nanos().max(1));
        let counts = [
            usage.frames,
            usage.bytes,
            usage.max_queue_frames,
            usage.lost,
            usage.queue_drops,
            usage.down_drops,
            usage.marked,
            usage.corrupted,
        ];
        Ok(self.links.serialize((end, from, to, throughput, counts))?)
    }

    fn write_frame(&mut self, record: &FrameRecord) -> io::Result<()> {
        if let Some(row) = self.open_period.add(record, self.network.sample_period) {
            self.delays.serialize(row)?;
        }
        if let Some(frames) = &mut self.frames {
            let [from, to] = [record.from, record.to].map(|end| self.network.name(end.into()));
            frames.serialize((
                from,
                to,
                record.bytes,
                record.sent,
                record.received,
                u8::from(record.is_marked),
            ))?;
        }
        Ok(())
    }

    fn write_capture(&mut self, capture: &Capture) -> io::Result<()> {
        let length = capture.bytes.len().try_into().map_err(io::Error::other)?;
        let packet = PcapPacket::new(
            Duration::from_nanos(capture.time.as_nanos()),
            length,
            &capture.bytes[..],
        );
        let packet = packet.map_err(io::Error::other)?;
        self.captures[capture.interface.index()]
            .write_packet(&packet)
            .map(drop)
            .map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        for capture in &mut self.captures {
            capture.flush().map_err(io::Error::other)?;
        }
        if let Some(frames) = &mut self.frames {
            frames.flush()?;
        }
        self.links.flush()?;
        self.delays.flush()?;
        self.events.flush()
    }
}
