//! `links.csv`, and each link's totals.

use std::io;

use vtsim_plan::{LinkSample, LinkUsage, Network, Span, Vertex, VirtualTime};
use vtsim_results::tables::{LinkRow, Table, as_text};
use vtsim_results::{LinkDrops, LinkTotal};
use vtsim_undo::UndoMap;

/// After this many rows for idle periods, an idle stretch gets only that of its last. Many pairs
/// that seldom talk could otherwise fill a disk.
const MAX_IDLE_ROWS: u64 = 1_000_000;

#[derive(Clone, Default)]
pub struct Direction {
    total: LinkUsage,
    /// The end of its last row.
    written_until: Option<VirtualTime>,
}

pub struct LinkLog<'a> {
    network: &'a Network,
    table: Table<LinkRow>,
    /// Parallel links count as one.
    pub directions: UndoMap<[Option<Vertex>; 2], Direction>,
    pub idle_rows: u64,
}

/// `*` stands for all of a node's peers.
fn end_name(network: &Network, end: Option<Vertex>) -> &str {
    end.map_or("*", |vertex| network.name(vertex))
}

/// To a thousandth of a frame.
fn mean_queue(usage: &LinkUsage, length: Span) -> f64 {
    (usage.queued_frame_ns * 1000 / u128::from(length.as_nanos().max(1))) as f64 / 1000.0
}

impl<'a> LinkLog<'a> {
    pub fn new(network: &'a Network, table: Table<LinkRow>) -> Self {
        let wired = network.links.iter().flat_map(|link| {
            let [a, b] = link.between.map(Some);
            [[a, b], [b, a]]
                .into_iter()
                .take(link.directions.iter().flatten().count())
        });
        let mut directions = UndoMap::default();
        for ends in wired {
            directions.change(ends);
        }
        Self {
            network,
            table,
            directions,
            idle_rows: 0,
        }
    }

    /// The rows of the idle periods since the link's last come first.
    pub fn add(&mut self, sample: &LinkSample) -> io::Result<()> {
        let (ends, period) = (sample.usage.ends, self.network.sample_period);
        let direction = self.directions.change(ends);
        direction.total.add(&sample.usage);
        let idle_since = direction.written_until.replace(sample.end);
        let idle = idle_since.map_or(Span::ZERO, |since| {
            since.until(sample.end).less(sample.length)
        });
        let periods = idle.as_nanos() / period.as_nanos();
        let rows = match self.idle_rows + periods <= MAX_IDLE_ROWS {
            true => periods,
            false => periods.min(1),
        };
        self.idle_rows += rows;
        let began = sample.end.as_nanos() - sample.length.as_nanos();
        for back in (0..rows).rev() {
            self.write(&LinkSample {
                end: VirtualTime::from_nanos(began - back * period.as_nanos()),
                length: period,
                usage: LinkUsage {
                    ends,
                    ..LinkUsage::default()
                },
            })?;
        }
        self.write(sample)
    }

    fn write(&mut self, LinkSample { end, length, usage }: &LinkSample) -> io::Result<()> {
        let [from, to] = usage.ends.map(|end| as_text(end_name(self.network, end)));
        self.table.add(LinkRow {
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
            mean_queue_frames: mean_queue(usage, *length),
        })
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.table.flush()
    }

    /// For a run of this `length`.
    pub fn totals(&self, length: Span) -> Vec<LinkTotal> {
        let total = |(ends, Direction { total: usage, .. }): (&[Option<Vertex>; 2], &Direction)| {
            LinkTotal {
                from: end_name(self.network, ends[0]).into(),
                to: end_name(self.network, ends[1]).into(),
                frames: usage.frames,
                bytes: usage.bytes,
                max_queue_frames: usage.max_queue_frames,
                mean_queue_frames: mean_queue(usage, length),
                marked: usage.marked,
                corrupted: usage.corrupted,
                collisions: usage.collisions,
                retries: usage.retries,
                dropped: LinkDrops {
                    loss: usage.lost,
                    queue: usage.queue_drops,
                    down: usage.down_drops,
                },
            }
        };
        self.directions.entries().iter().map(total).collect()
    }
}
