//! The run's latest status, and what follows from the series of them: its speed, its progress
//! against real time, and how far the clocks have spread.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use vtsim_plan::{Span, VirtualTime};
use vtsim_protocol::daemon::Status;
use vtsim_results::tables::{ProgressRow, Table};

use crate::milestones::seconds;

/// Two rows of progress.csv are apart by about the run's real time so far, divided by this.
const PROGRESS_DETAIL: u32 = 100;
/// The speed is measured over this much real time at least, once the run is that old.
const SPEED_WINDOW: Duration = Duration::from_secs(2);

/// How far the run had got at one instant.
#[derive(Clone, Copy)]
struct Reading {
    taken: Instant,
    reached: VirtualTime,
}

#[derive(Clone, Default)]
pub struct StatusHistory {
    pub latest: Status,
    /// Reports from several ranks are of different ages, so their clocks cannot be compared.
    pub has_several_ranks: bool,
    /// For an emulation, the furthest that it has been behind the wall clock.
    pub max_lag: Option<Span>,
    /// The widest gap between two running nodes' clocks in any report.
    max_spread: Span,
    /// The speed is measured from the older. The newer takes its place once it is old enough.
    readings: Option<[Reading; 2]>,
    /// Real time since time 0, and how far the run had got. Thinned out as the run goes.
    progress: Vec<(Duration, VirtualTime)>,
}

impl StatusHistory {
    /// `elapsed` is the real time since time 0.
    pub fn add(&mut self, mut status: Status, elapsed: Duration) {
        let speed = self.measure_speed(status.sys_lvt);
        status.speed = Some(if status.paused { 0.0 } else { speed });
        if let Some((least, greatest)) = status.clocks().min().zip(status.clocks().max()) {
            self.max_spread = self.max_spread.max(least.until(greatest));
        }
        self.note_progress(elapsed, status.sys_lvt);
        self.latest = status;
    }

    /// The speed is measured afresh, as it must be once the clocks have gone back.
    pub fn forget_speed(&mut self) {
        self.readings = None;
    }

    pub fn max_spread(&self) -> Option<Span> {
        (!self.has_several_ranks).then_some(self.max_spread)
    }

    /// In virtual seconds for each real one. The first reading gives 0.
    fn measure_speed(&mut self, reached: VirtualTime) -> f64 {
        let now = Reading {
            taken: Instant::now(),
            reached,
        };
        let [older, newer] = self.readings.get_or_insert([now; 2]);
        if now.taken - newer.taken >= SPEED_WINDOW {
            *older = *newer;
            *newer = now;
        }
        let moved = Duration::from_nanos(older.reached.until(reached).as_nanos());
        let speed = moved.div_duration_f64(now.taken - older.taken);
        if speed.is_finite() { speed } else { 0.0 }
    }

    /// The new point replaces the last one if it is close to the one before that.
    fn note_progress(&mut self, elapsed: Duration, reached: VirtualTime) {
        if let [.., (before, _), _] = self.progress[..]
            && elapsed - before < elapsed / PROGRESS_DETAIL
        {
            self.progress.pop();
        }
        self.progress.push((elapsed, reached));
    }

    pub fn write_progress(&self, path: &Path) -> io::Result<()> {
        let mut writer = Table::create(path)?;
        for &(elapsed, reached) in &self.progress {
            writer.add(ProgressRow {
                wall_s: seconds(elapsed),
                virtual_ns: reached.as_nanos(),
            })?;
        }
        writer.flush()
    }
}
