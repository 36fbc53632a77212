//! The real time that each part of a run took.

use std::time::{Duration, Instant};

use vtsim_results::WallSeconds;

/// In the order in which a run reaches them.
#[derive(Clone, Copy)]
pub enum Milestone {
    /// The rig's parts are built, and the boot begins.
    BootBegan,
    ImagesPacked,
    /// The daemon has sent its first bytes.
    DaemonAnswered,
    /// Time 0.
    Started,
}

/// When each was first reached.
#[derive(Default)]
pub struct Milestones([Option<Instant>; 4]);

impl Milestones {
    pub fn reach(&mut self, milestone: Milestone) {
        self.0[milestone as usize].get_or_insert_with(Instant::now);
    }

    pub fn has_reached(&self, milestone: Milestone) -> bool {
        self.0[milestone as usize].is_some()
    }

    /// Zero before time 0.
    pub fn since_start(&self) -> Duration {
        let started = self.0[Milestone::Started as usize];
        started.map_or(Duration::ZERO, |started| started.elapsed())
    }

    /// A milestone that was never reached counts as reached now.
    pub fn wall_seconds(&self) -> WallSeconds {
        let now = Instant::now();
        let [began, packed, answered, started] = self.0.map(|reached| reached.unwrap_or(now));
        WallSeconds {
            boot: seconds(started - began),
            run: seconds(now - started),
            images: seconds(packed - began),
            dom0: seconds(answered - packed),
        }
    }
}

/// Rounded to the millisecond.
pub fn seconds(span: Duration) -> f64 {
    (span.as_secs_f64() * 1e3).round() / 1e3
}
