//! What a run's folder says about the network: its tables and the captures.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use vtsim_plan::{
    Capture, FrameRecord, Interface, LinkSample, LinkUsage, Network, Scenario, TimedAction,
    TrafficReport, Vertex,
};
use vtsim_results::files::{DELAYS, EVENTS, FRAMES, LINKS, NODES};
use vtsim_results::tables::{DelayRow, FrameRow, LinkRow, Table, as_text};
use vtsim_results::{Event, LinkDrops, LinkTotal};

use crate::delays::Delays;
use crate::options::Options;

pub struct TrafficLog<'a> {
    network: &'a Network,
    links: Table<LinkRow>,
    delays: Table<DelayRow>,
    /// What will be the next row of `delays`.
    open_period: Delays,
    events: Table<Event>,
    frames: Option<Table<FrameRow<'a>>>,
    /// One for each interface, or none.
    captures: Vec<PcapWriter<BufWriter<File>>>,
    /// Parallel links count as one.
    totals: BTreeMap<[Option<Vertex>; 2], LinkUsage>,
}

/// `*` stands for all of a node's peers.
fn end_name(network: &Network, end: Option<Vertex>) -> &str {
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
            links: Table::create(&options.out.join(LINKS))?,
            delays: Table::create(&options.out.join(DELAYS))?,
            open_period: Delays::default(),
            events: Table::create(&options.out.join(EVENTS))?,
            frames: options
                .log_frames
                .then(|| Table::create(&options.out.join(FRAMES)))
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

    pub fn write_action(&mut self, scenario: &Scenario, done: &TimedAction) -> io::Result<()> {
        self.events
            .add(Event::of(scenario, done.at, &done.action))?;
        self.flush()
    }

    pub fn finish(&mut self) -> io::Result<()> {
        if let Some(row) = self.open_period.close() {
            self.delays.add(row)?;
        }
        self.flush()
    }

    pub fn totals(&self) -> Vec<LinkTotal> {
        let total = |(ends, usage): (&[Option<Vertex>; 2], &LinkUsage)| LinkTotal {
            from: end_name(self.network, ends[0]).into(),
            to: end_name(self.network, ends[1]).into(),
            frames: usage.frames,
            bytes: usage.bytes,
            max_queue_frames: usage.max_queue_frames,
            marked: usage.marked,
            corrupted: usage.corrupted,
            collisions: usage.collisions,
            retries: usage.retries,
            dropped: LinkDrops {
                loss: usage.lost,
                queue: usage.queue_drops,
                down: usage.down_drops,
            },
        };
        self.totals.iter().map(total).collect()
    }

    fn write_sample(&mut self, LinkSample { end, length, usage }: &LinkSample) -> io::Result<()> {
        self.totals.entry(usage.ends).or_default().add(usage);
        let [from, to] = usage.ends.map(|end| as_text(end_name(self.network, end)));
        self.links.add(LinkRow {
            time_ns: end.as_nanos(),
            from,
            to,
            throughput_bps: u128::from(usage.bytes) * 8_000_000_000
                / u128::from(length.as_nanos().max(1)),
            frames: usage.frames,
            bytes: usage.bytes,
            max_queue_frames: usage.max_queue_frames,
            lost: usage.lost,
            queue_drops: usage.queue_drops,
            down_drops: usage.down_drops,
            marked: usage.marked,
            corrupted: usage.corrupted,
            collisions: usage.collisions,
            retries: usage.retries,
        })
    }

    fn write_frame(&mut self, record: &FrameRecord) -> io::Result<()> {
        if let Some(row) = self.open_period.add(record, self.network.sample_period) {
            self.delays.add(row)?;
        }
        if let Some(frames) = &mut self.frames {
            let [from, to] = [record.from, record.to].map(|end| self.network.name(end.into()));
            frames.add(FrameRow {
                from,
                to,
                bytes: record.bytes,
                sent_ns: record.sent.as_nanos(),
                received_ns: record.received.map(|at| at.as_nanos()),
                marked: record.is_marked.into(),
            })?;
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
