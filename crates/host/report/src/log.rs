//! All the nodes' output and a run's events, merged by virtual time.
//!
//! A node's `times.csv` says when each piece of its files was written. A line has the time of its
//! first byte. The files may be far larger than memory, and the run may still be going.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use vtsim_protocol::agent::Stream;
use vtsim_results::description::{Description, Node};
use vtsim_results::files::{self, Unreadable, read_json, word};
use vtsim_results::tables::Piece;
use vtsim_results::{Event, Failure, Summary};

/// A longer line comes in pieces.
const MAX_LINE_BYTES: u64 = 16 << 10;
/// The nodes share this much for the buffer of each kind of file, within the bounds for one.
const ALL_BUFFERS_BYTES: usize = 8 << 20;
const BUFFER_BYTES: (usize, usize) = (512, 8 << 10);
pub const EVENT: &str = "event";
pub const FAILURE: &str = "failure";

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    /// None in a folder from a release that kept no times. Such lines come last.
    pub time_ns: Option<u64>,
    /// Empty for a change to the network.
    pub node: String,
    /// `stdout`, `stderr`, `console`, `service1` and so on, [`EVENT`] or [`FAILURE`].
    pub source: String,
    /// With no control characters but tabs.
    pub text: String,
}

type Lines = Box<dyn Iterator<Item = Line>>;

pub struct Log {
    folder: PathBuf,
    nodes: Vec<Node>,
}

impl Log {
    pub fn open(folder: &Path) -> Result<Self, Unreadable> {
        let scenario: Description = read_json(&folder.join(files::SCENARIO))?;
        Ok(Self {
            folder: folder.into(),
            nodes: scenario.nodes,
        })
    }

    pub fn node_names(&self) -> impl Iterator<Item = &str> {
        self.nodes.iter().map(|node| node.name.as_str())
    }

    /// The lines of the nodes that are `wanted`, and those about the network.
    pub fn lines(&self, wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = Line> {
        self.lines_around(wanted, &BTreeMap::new())
    }

    /// All the lines, except that of a node which had written much by the first failure, or by the
    /// end if there is none, only the first and the last `bytes` until then are read. Also returns
    /// whether that leaves any out.
    pub fn abridged(&self, bytes: u64) -> (impl Iterator<Item = Line>, bool) {
        let failure = self.failures().first().and_then(|line| line.time_ns);
        let gap_of = |node: &Node| {
            let pieces = self.rows::<Piece>(&self.node_folder(node).join(files::TIMES));
            let earlier = pieces.take_while(|piece| piece.time_ns <= failure.or(Some(u64::MAX)));
            let gap = bytes
                ..earlier
                    .map(|piece| piece.bytes)
                    .sum::<u64>()
                    .saturating_sub(bytes);
            (!gap.is_empty()).then(|| (node.name.clone(), gap))
        };
        let gaps = BTreeMap::from_iter(self.nodes.iter().filter_map(gap_of));
        (self.lines_around(|_| true, &gaps), !gaps.is_empty())
    }

    fn buffer_bytes(&self) -> usize {
        (ALL_BUFFERS_BYTES / self.nodes.len().max(1)).clamp(BUFFER_BYTES.0, BUFFER_BYTES.1)
    }

    /// They end at one that is only half written.
    fn rows<T: serde::de::DeserializeOwned>(
        &self,
        path: &Path,
    ) -> impl Iterator<Item = T> + use<T> {
        let reader = csv::ReaderBuilder::new()
            .buffer_capacity(self.buffer_bytes())
            .from_reader(Reopened::new(path.into()));
        reader.into_deserialize().map_while(Result::ok)
    }

    fn node_folder(&self, node: &Node) -> PathBuf {
        self.folder.join(files::NODES).join(&node.name)
    }

    /// A node's gap is a range of all the bytes that it wrote, in their order.
    fn lines_around<F: Fn(&str) -> bool>(
        &self,
        wanted: F,
        gaps: &BTreeMap<String, Range<u64>>,
    ) -> impl Iterator<Item = Line> + use<F> {
        let is_shown = |line: &Line| line.node.is_empty() || wanted(&line.node);
        let only_shown = |lines: Vec<Line>| -> Lines {
            Box::new(Vec::from_iter(lines.into_iter().filter(is_shown)).into_iter())
        };
        let nodes = self.nodes.iter().filter(|node| wanted(&node.name));
        // At one time, an event comes before what it causes, and a failure after.
        let sources =
            iter::once(only_shown(self.events()))
                .chain(nodes.map(|node| {
                    self.output(node, gaps.get(&node.name).cloned().unwrap_or_default())
                }))
                .chain([only_shown(self.failures())]);
        merged(sources.collect())
    }

    fn events(&self) -> Vec<Line> {
        let line = |event: Event| Line {
            time_ns: Some(event.time_ns),
            node: event.node,
            source: EVENT.into(),
            text: as_text(event.text.as_bytes()),
        };
        self.rows(&self.folder.join(files::EVENTS))
            .map(line)
            .collect()
    }

    /// A run that is still going has none yet.
    fn failures(&self) -> Vec<Line> {
        let summary: Summary = read_json(&self.folder.join(files::SUMMARY)).unwrap_or_default();
        let line = |failure: Failure| Line {
            time_ns: Some(failure.time_ns),
            node: failure.node,
            source: FAILURE.into(),
            text: as_text(failure.text.as_bytes()),
        };
        summary.failures.into_iter().map(line).collect()
    }

    fn output(&self, node: &Node, gap: Range<u64>) -> Lines {
        let folder = self.node_folder(node);
        let open = |stream| {
            let source = match stream {
                Stream::Service(index) => format!("service{}", index + 1),
                _ => word(stream),
            };
            let file = files::of_stream(stream);
            let cursor = Cursor {
                reader: BufReader::with_capacity(
                    self.buffer_bytes(),
                    Reopened::new(folder.join(&file)),
                ),
                source,
                is_console: stream == Stream::Console,
                position: 0,
                timed_until: 0,
            };
            (file, cursor)
        };
        let cursors: BTreeMap<String, Cursor> =
            files::streams(node.services.len()).map(open).collect();
        let times = folder.join(files::TIMES);
        let pieces: Box<dyn Iterator<Item = Piece>> = if times.exists() {
            Box::new(self.rows(&times))
        } else {
            let whole = |file| Piece {
                time_ns: None,
                file,
                bytes: u64::MAX,
            };
            Box::new(Vec::from_iter(cursors.keys().cloned().map(whole)).into_iter())
        };
        Box::new(NodeOutput {
            node: node.name.clone(),
            cursors,
            pieces,
            current: None,
            gap,
            written: 0,
        })
    }
}

struct Cursor {
    reader: BufReader<Reopened>,
    source: String,
    /// What the console had while the node booted is left out.
    is_console: bool,
    position: u64,
    /// The end of the pieces so far.
    timed_until: u64,
}

impl Cursor {
    fn skip_pieces(&mut self) {
        self.position = self.timed_until;
        self.reader.consume(self.reader.buffer().len());
        self.reader.get_mut().offset = self.position;
    }

    /// The next line that begins in the pieces so far.
    fn next_line(&mut self) -> Option<String> {
        if self.position >= self.timed_until {
            return None;
        }
        let mut line = Vec::new();
        let mut reader = self.reader.by_ref().take(MAX_LINE_BYTES);
        self.position += reader.read_until(b'\n', &mut line).ok()? as u64;
        (!line.is_empty()).then(|| as_text(line.trim_ascii_end()))
    }
}

struct NodeOutput {
    node: String,
    /// By their files.
    cursors: BTreeMap<String, Cursor>,
    pieces: Box<dyn Iterator<Item = Piece>>,
    current: Option<Piece>,
    /// The pieces that lie wholly in this range of all its bytes are passed over, unread.
    gap: Range<u64>,
    written: u64,
}

impl Iterator for NodeOutput {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        loop {
            if let Some(piece) = &self.current
                && let Some(cursor) = self.cursors.get_mut(&piece.file)
                && let Some(text) = cursor.next_line()
            {
                if piece.time_ns.is_none() && cursor.is_console {
                    continue;
                }
                return Some(Line {
                    time_ns: piece.time_ns,
                    node: self.node.clone(),
                    source: cursor.source.clone(),
                    text,
                });
            }
            let piece = self.pieces.next()?;
            let start = self.written;
            self.written = start.saturating_add(piece.bytes);
            if let Some(cursor) = self.cursors.get_mut(&piece.file) {
                cursor.timed_until = cursor.timed_until.saturating_add(piece.bytes);
                if self.gap.contains(&start) && self.written <= self.gap.end {
                    cursor.skip_pieces();
                }
            }
            self.current = Some(piece);
        }
    }
}

/// A file that is open only while it is read, since a thousand nodes have more than may be open.
struct Reopened {
    path: PathBuf,
    offset: u64,
}

impl Reopened {
    fn new(path: PathBuf) -> Self {
        Self { path, offset: 0 }
    }
}

impl Read for Reopened {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = File::open(&self.path)?.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

fn as_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace(|c: char| c.is_control() && c != '\t', "\u{fffd}")
}

/// Each source must be in order. At one time, the earlier source goes first.
fn merged(mut sources: Vec<Lines>) -> impl Iterator<Item = Line> {
    let mut heads: Vec<Option<Line>> = sources.iter_mut().map(Iterator::next).collect();
    let key = |place: usize, line: &Line| Reverse((line.time_ns.unwrap_or(u64::MAX), place));
    let mut order: BinaryHeap<_> = (heads.iter().enumerate())
        .filter_map(|(place, head)| Some(key(place, head.as_ref()?)))
        .collect();
    iter::from_fn(move || {
        let Reverse((_, place)) = order.pop()?;
        let next = sources[place].next();
        order.extend(next.as_ref().map(|line| key(place, line)));
        std::mem::replace(&mut heads[place], next)
    })
}

impl Line {
    /// In seconds, to the microsecond.
    pub fn time(&self) -> String {
        match self.time_ns {
            Some(nanos) => format!("{}.{:06}s", nanos / 1_000_000_000, nanos / 1000 % 1_000_000),
            None => "?".into(),
        }
    }
}
