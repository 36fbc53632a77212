//! What a run's folder says about the network: its tables and the captures.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use serde::Serialize;
use vtsim_plan::{FrameRecord, Network, Scenario, TrafficReport};
use vtsim_protocol::cards::TcpSample;
use vtsim_results::Event;
use vtsim_results::files::{DELAYS, EVENTS, FRAMES, LINKS, TCP};
use vtsim_results::tables::{DelayRow, FrameRow, Table, TcpRow};
use vtsim_undo::{Held, Number};

use crate::captures::Captures;
use crate::delays::Delays;
use crate::lengths::{Lengths, open_to_append};
use crate::links::LinkLog;
use crate::options::Options;
use crate::warnings::Paths;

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
    pub paths: Paths,
    /// The open period and the number of idle rows, at each checkpoint.
    earlier: BTreeMap<Number, (Delays, u64)>,
}

fn create_table<Row: Default + Serialize>(
    path: &Path,
    lengths: &mut Lengths,
) -> io::Result<Table<Row>> {
    Table::<Row>::create(path)?;
    lengths.watch(path);
    open_to_append(path).map(Table::new)
}

impl<'a> TrafficLog<'a> {
    pub fn create(
        scenario: &'a Scenario,
        options: &Options,
        lengths: &mut Lengths,
    ) -> io::Result<Self> {
        let (network, out) = (&scenario.network, &options.out);
        Ok(Self {
            network,
            links: LinkLog::new(network, create_table(&out.join(LINKS), lengths)?),
            delays: create_table(&out.join(DELAYS), lengths)?,
            open_period: Delays::default(),
            events: create_table(&out.join(EVENTS), lengths)?,
            frames: options
                .log_frames
                .then(|| create_table(&out.join(FRAMES), lengths))
                .transpose()?,
            tcp: options
                .log_tcp
                .then(|| create_table(&out.join(TCP), lengths))
                .transpose()?,
            captures: Captures::create(scenario, &options.capturing, out)?,
            paths: Paths::default(),
            earlier: BTreeMap::new(),
        })
    }

    pub fn write(&mut self, report: &TrafficReport, lengths: &mut Lengths) -> io::Result<()> {
        for sample in &report.samples {
            self.links.add(sample)?;
        }
        for record in &report.frames {
            self.paths.add(record);
            self.write_frame(record)?;
        }
        self.captures.write(&report.captures, lengths)?;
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
        if let Some(frames) = &mut self.frames {
            frames.flush()?;
        }
        self.links.flush()?;
        self.delays.flush()?;
        self.events.flush()
    }
}

/// Checkpoints of what it has in memory. Its files go back by their [`Lengths`].
impl TrafficLog<'_> {
    pub fn checkpoint(&mut self, number: Number) {
        let state = (self.open_period.clone(), self.links.idle_rows);
        self.earlier.insert(number, state);
        self.links.directions.checkpoint(number);
        self.paths.0.checkpoint(number);
    }

    pub fn rewind(&mut self, number: Number) {
        self.earlier.split_off(&(number + 1));
        (self.open_period, self.links.idle_rows) = self.earlier[&number].clone();
        self.links.directions.rewind(number);
        self.paths.0.rewind(number);
    }

    pub fn forget(&mut self, number: Number) {
        self.earlier.remove(&number);
        self.links.directions.forget(number);
        self.paths.0.forget(number);
    }

    pub fn held(&self) -> Held {
        self.links.directions.held() + self.paths.0.held()
    }
}
