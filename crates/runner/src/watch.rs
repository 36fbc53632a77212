//! What only an outside observer of a run knows: real time, and how far the clocks have spread.

use std::time::{Duration, Instant};

use serde::Serialize;
use vtsim_plan::{Span, VirtualTime};
use vtsim_protocol::daemon::Status;

/// The speed is measured over this much real time at least, once the run is that old.
const SPEED_WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct WallSeconds {
    pub boot: f64,
    pub run: f64,
}

#[derive(Default)]
pub struct Watch {
    pub launched: Option<Instant>,
    pub started: Option<Instant>,
    pub status: Status,
    /// The widest gap between two running nodes' clocks in any report.
    pub max_spread: Span,
    /// The older and the newer point that the speed is measured from.
    marks: Option<[(Instant, VirtualTime); 2]>,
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
        self.status = status;
    }

    pub fn wall_seconds(&self) -> WallSeconds {
        let now = Instant::now();
        let (launched, started) = (self.launched.unwrap_or(now), self.started.unwrap_or(now));
        let seconds = |span: Duration| (span.as_secs_f64() * 1e3).round() / 1e3;
        WallSeconds {
            boot: seconds(started - launched),
            run: seconds(now - started),
        }
    }
}
