//! `vtctl emulate`: the network model against the wall clock, between real interfaces and other
//! instances. There is no rig, but the output folder is written as for a run.
//!
//! - `emulator` is the loop that keeps the model at the wall clock's time.
//! - `switching` finds each frame's portals, and gives it to the frame engine.
//! - `port` reads and writes one portal, with the unsafe calls in `ffi`.

mod emulator;
mod ffi;
mod port;
mod switching;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use vtsim_plan::Plan;
use vtsim_recorder::{Milestone, Options, Record, Recorder, WORRYING_LAG, tell};
use vtsim_results::{RigUsed, RunError};

use emulator::Emulator;

/// The warning that the model lags is printed at most this often.
const WARNING_PERIOD: Duration = Duration::from_secs(5);
const REFUSAL: &str = "an emulation can only be looked at; script the change as an event";

/// Setting `interrupted` ends it.
pub fn emulate(
    plan: &Plan,
    options: &Options,
    interrupted: &AtomicBool,
) -> Result<Record, RunError> {
    let emulator = Emulator::open(&plan.scenario, &options.capturing)?;
    let mut recorder = Recorder::open(plan, options, RigUsed::default())?;
    recorder.reach(Milestone::Started);
    tell(format!(
        "vtctl: {} portals are open; Ctrl-C ends it",
        plan.scenario.portals.len()
    ));
    let ending = drive(emulator, &mut recorder, interrupted);
    recorder.close(ending, || None)
}

fn drive(
    mut emulator: Emulator,
    recorder: &mut Recorder,
    interrupted: &AtomicBool,
) -> Result<(), RunError> {
    let mut warned: Option<Instant> = None;
    while !emulator.has_ended() {
        let is_interrupted = interrupted.load(Ordering::Relaxed);
        let report = emulator.run_until_report(is_interrupted)?;
        for event in report.events {
            recorder.record(event)?;
        }
        recorder.note_lag(report.lag);
        recorder.serve_callers(Some(REFUSAL));
        if report.lag > WORRYING_LAG
            && warned.is_none_or(|warned| warned.elapsed() > WARNING_PERIOD)
        {
            tell(format!(
                "vtctl: warning: the model cannot keep up, and is {} behind the wall clock",
                report.lag
            ));
            warned = Some(Instant::now());
        }
        if is_interrupted {
            return Err(RunError::Interrupted);
        }
    }
    Ok(())
}
