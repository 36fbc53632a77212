//! The rows of the CSV files. A row's fields are its file's columns.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use vtsim_plan::DropReason;

use crate::files::{Unreadable, unreadable};
use crate::summary::Outcome;

/// Of `links.csv`: one direction of a link, in the period that ends at `time_ns`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkRow {
    pub time_ns: u64,
    pub from: String,
    pub to: String,
    pub throughput_bps: u128,
    pub frames: u64,
    pub bytes: u64,
    pub max_queue_frames: u64,
    pub lost: u64,
    pub queue_drops: u64,
    pub down_drops: u64,
    #[serde(default)]
    pub marked: u64,
    #[serde(default)]
    pub corrupted: u64,
    #[serde(default)]
    pub collisions: u64,
    #[serde(default)]
    pub retries: u64,
    #[serde(default)]
    pub mean_queue_frames: f64,
}

/// Of `delays.csv`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DelayRow {
    pub time_ns: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub min_ns: Option<u64>,
    pub mean_ns: Option<u64>,
    pub max_ns: Option<u64>,
}

/// Of `frames.csv`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FrameRow<'a> {
    pub from: &'a str,
    pub to: &'a str,
    pub bytes: u32,
    pub sent_ns: u64,
    pub received_ns: Option<u64>,
    pub marked: u8,
    #[serde(default)]
    pub dropped: Option<DropReason>,
}

/// Of `tcp.csv`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TcpRow {
    pub time_ns: u64,
    pub node: String,
    pub local: String,
    pub remote: String,
    pub cwnd: u32,
    pub ssthresh: Option<u32>,
    pub srtt_ns: u64,
    pub bytes_acked: u64,
    pub retransmits: u32,
}

/// Of `progress.csv`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ProgressRow {
    pub wall_s: f64,
    pub virtual_ns: u64,
}

/// Of a node's `times.csv`. What it wrote while it booted has no time.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    pub time_ns: Option<u64>,
    pub file: String,
    pub bytes: u64,
}

/// Of a search's `runs.csv`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RunRow {
    pub seed: u64,
    pub outcome: Outcome,
    pub cause: String,
    /// Their kinds, with spaces between.
    pub faults: String,
    pub warnings: usize,
    pub virtual_ns: u64,
    pub start_s: f64,
    pub run_s: f64,
}

pub struct Table<Row>(csv::Writer<File>, PhantomData<Row>);

impl<Row: Default + Serialize> Table<Row> {
    /// The file has its header even if it gets no row.
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut sample = csv::Writer::from_writer(Vec::new());
        sample.serialize(Row::default())?;
        let sample = sample.into_inner().map_err(io::Error::other)?;
        let mut table = Self::new(File::create(path)?);
        table
            .0
            .write_record(csv::Reader::from_reader(&*sample).headers()?)?;
        table.flush().map(|()| table)
    }

    /// Adds to a file that has its header.
    pub fn new(file: File) -> Self {
        Self(
            csv::WriterBuilder::new()
                .has_headers(false)
                .from_writer(file),
            PhantomData,
        )
    }

    pub fn add(&mut self, row: Row) -> io::Result<()> {
        Ok(self.0.serialize(row)?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// One at a time, since a table may be far larger than memory.
pub fn read<Row: DeserializeOwned>(
    path: &Path,
) -> Result<impl Iterator<Item = Result<Row, Unreadable>>, Unreadable> {
    let rows = csv::Reader::from_path(path)
        .map_err(unreadable(path))?
        .into_deserialize();
    Ok(rows.map(|row| row.map_err(unreadable(path))))
}

const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// A spreadsheet would take some labels for formulas.
pub fn as_text(name: &str) -> String {
    let mark = if name.starts_with(FORMULA_STARTS) {
        "'"
    } else {
        ""
    };
    format!("{mark}{name}")
}

/// Undoes [`as_text`].
pub fn unmarked(cell: &str) -> &str {
    let rest = cell.strip_prefix('\'');
    rest.filter(|rest| rest.starts_with(FORMULA_STARTS))
        .unwrap_or(cell)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_is_never_a_formula() {
        assert_eq!(
            ["=1+1", "New York"].map(super::as_text),
            ["'=1+1", "New York"]
        );
    }
}
