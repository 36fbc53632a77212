//! What a run's folder says about the network: its tables and the captures.

use std::io;

use vtsim_plan::{FrameRecord, Network, Scenario, TrafficReport};
use vtsim_protocol::cards::TcpSample;
use vtsim_results::Event;
use vtsim_results::files::{DELAYS, EVENTS, FRAMES, LINKS, TCP};
use vtsim_results::tables::{DelayRow, FrameRow, Table, TcpRow};

use crate::captures::Captures;
use crate::delays::Delays;
use crate::links::LinkLog;
use crate::options::Options;

pub struct TrafficLog<'a> {
    network: &'a Network,
    pub links: LinkLog<'a>,
    delays: Table<DelayRow>,
    /// What will be the next row of `delays`.
    open_period: Delays,
    events: Table<Event>,
    frames: Option<Table<FrameRow<'a>>>,
    tcp: Option<Table<TcpRow>>,
    captures: Captures,
}

impl<'a> TrafficLog<'a> {
    pub fn create(scenario: &'a Scenario, options: &Options) -> io::Result<Self> {
        let (network, out) = (&scenario.network, &options.out);
        let mut log = Self {
            network,
            links: LinkLog::create(network, &out.join(LINKS))?,
            delays: Table::create(&out.join(DELAYS))?,
            open_period: Delays::default(),
            events: Table::create(&out.join(EVENTS))?,
            frames: options
                .log_frames
                .then(|| Table::create(&out.join(FRAMES)))
                .transpose()?,
            tcp: options
                .log_tcp
                .then(|| Table::create(&out.join(TCP)))
                .transpose()?,
            captures: Captures::create(scenario, &options.capturing, out)?,
        };
        log.flush()?;
        Ok(log)
    }

    pub fn write(&mut self, report: &TrafficReport) -> io::Result<()> {
        for sample in &report.samples {
            self.links.add(sample)?;
        }
        for record in &report.frames {
            self.write_frame(record)?;
        }
        for capture in &report.captures {
            self.captures.write(capture)?;
        }
        self.flush()
    }

    pub fn write_tcp(&mut self, samples: &[TcpSample]) -> io::Result<()> {
        let Some(table) = &mut self.tcp else {
            return Ok(());
        };
        for TcpSample {
            time,
            node,
            connection,
        } in samples
        {
            table.add(TcpRow {
                time_ns: time.as_nanos(),
                node: self.network.name((*node).into()).into(),
                local: connection.local.to_string(),
                remote: connection.remote.to_string(),
                cwnd: connection.cwnd,
                ssthresh: connection.ssthresh,
                srtt_ns: connection.srtt.as_nanos(),
                bytes_acked: connection.bytes_acked,
                retransmits: connection.retransmits,
            })?;
        }
        table.flush()
    }

    pub fn write_event(&mut self, event: Event) -> io::Result<()> {
        self.events.add(event)?;
        self.flush()
    }

    pub fn finish(&mut self) -> io::Result<()> {
        if let Some(row) = self.open_period.close() {
            self.delays.add(row)?;
        }
        self.flush()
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
                dropped: record.dropped,
            })?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.captures.flush()?;
        if let Some(frames) = &mut self.frames {
            frames.flush()?;
        }
        self.links.flush()?;
        self.delays.flush()?;
        self.events.flush()
    }
}
