//! What only an outside observer of a run knows: real time, and how far the clocks have spread.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use serde::Serialize;
use vtsim_plan::{Span, VirtualTime};
use vtsim_protocol::daemon::Status;

use crate::traffic::table;

/// Two points of the progress are about this fraction of the run so far apart.
const PROGRESS_DETAIL: u32 = 100;
/// The speed is measured over this much real time at least, once the run is that old.
const SPEED_WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct WallSeconds {
    pub boot: f64,
    pub run: f64,
    /// The first two parts of `boot`.
    images: f64,
    dom0: f64,
}

#[derive(Default)]
pub struct Watch {
    pub launched: Option<Instant>,
    pub packed: Option<Instant>,
    /// When the daemon was first heard from.
    pub answered: Option<Instant>,
    pub started: Option<Instant>,
    pub status: Status,
    /// The widest gap between two running nodes' clocks in any report.
    max_spread: Span,
    /// Reports from several ranks are of different ages, so their clocks cannot be compared.
    pub has_several_ranks: bool,
    /// For an emulation, the furthest that it has been behind the wall clock.
    pub max_lag: Option<Span>,
    /// The older and the newer point that the speed is measured from.
    marks: Option<[(Instant, VirtualTime); 2]>,
    /// Real time since time 0, and how far the run had got. Thinned out as the run goes.
    progress: Vec<(Duration, VirtualTime)>,
}

impl Watch {
    pub fn observe(&mut self, mut status: Status) {
        let now = (Instant::now(), status.sys_lvt);
        let marks = self.marks.get_or_insert([now; 2]);
        if now.0 - marks[1].0 >= SPEED_WINDOW {
            *marks = [marks[1], now];
        }
        let moved = Duration::from_nanos(marks[0].1.until(now.1).as_nanos());
        let speed = moved.div_duration_f64(now.0 - marks[0].0);
        status.speed = Some(if status.paused || !speed.is_finite() {
            0.0
        } else {
            speed
        });
        if let Some((least, greatest)) = status.clocks().min().zip(status.clocks().max()) {
            self.max_spread = self.max_spread.max(least.until(greatest));
        }
        self.note_progress(status.sys_lvt);
        self.status = status;
    }

    pub fn max_spread(&self) -> Option<Span> {
        Some(self.max_spread).filter(|_| !self.has_several_ranks)
    }

    /// The last point is always the latest.
    fn note_progress(&mut self, reached: VirtualTime) {
        let elapsed = self
            .started
            .map_or(Duration::ZERO, |started| started.elapsed());
        if let [.., before, _] = self.progress[..]
            && elapsed - before.0 < elapsed / PROGRESS_DETAIL
        {
            self.progress.pop();
        }
        self.progress.push((elapsed, reached));
    }

    pub fn write_progress(&self, path: &Path) -> io::Result<()> {
        let mut writer = table(path, "wall_s,virtual_ns")?;
        self.progress
            .iter()
            .try_for_each(|(elapsed, reached)| writer.serialize((seconds(*elapsed), reached)))?;
        writer.flush()
    }

    pub fn wall_seconds(&self) -> WallSeconds {
        let now = Instant::now();
        let [launched, packed, answered, started] =
            [self.launched, self.packed, self.answered, self.started]
                .map(|mark| mark.unwrap_or(now));
        WallSeconds {
            boot: seconds(started - launched),
            run: seconds(now - started),
            images: seconds(packed - launched),
            dom0: seconds(answered - packed),
        }
    }
}

fn seconds(span: Duration) -> f64 {
    (span.as_secs_f64() * 1e3).round() / 1e3
}
