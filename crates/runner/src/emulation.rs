//! `vtctl emulate`: records a [`vtsim_portal::Emulator`] as if it were a rig.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use vtsim_plan::Plan;
use vtsim_portal::Emulator;
use vtsim_rig::terminal::tell;

use crate::error::RunError;
use crate::recorder::Recorder;
use crate::warnings::WORRYING_LAG;
use crate::{Options, Summary};

const WARNING_PERIOD: Duration = Duration::from_secs(5);

pub fn emulate(plan: &Plan, options: &Options) -> Result<Summary, RunError> {
    let emulator = Emulator::open(plan, options.capture)
        .map_err(|error| RunError::Failed(error.to_string()))?;
    let mut recorder = Recorder::open(plan, options)?;
    recorder.watch.started = Some(Instant::now());
    tell(format!(
        "vtctl: {} portals are open; Ctrl-C ends it",
        plan.portals.len()
    ));
    let ending = drive(emulator, &mut recorder, options);
    recorder.close(ending)
}

fn drive(
    mut emulator: Emulator,
    recorder: &mut Recorder,
    options: &Options,
) -> Result<(), RunError> {
    let mut warned: Option<Instant> = None;
    while !emulator.has_ended() {
        let is_interrupted = options.interrupted.load(Ordering::Relaxed);
        let stretch = emulator
            .run_a_while(is_interrupted)
            .map_err(|error| RunError::Failed(error.to_string()))?;
        stretch
            .events
            .into_iter()
            .try_for_each(|event| recorder.record(event))?;
        recorder.watch.max_lag = recorder.watch.max_lag.max(Some(stretch.lag));
        recorder.serve_callers(Some(
            "an emulation can only be looked at; script the change as an event",
        ));
        if stretch.lag > WORRYING_LAG
            && warned.is_none_or(|warned| warned.elapsed() > WARNING_PERIOD)
        {
            tell(format!(
                "vtctl: warning: the model cannot keep up, and is {} behind the wall clock",
                stretch.lag
            ));
            warned = Some(Instant::now());
        }
        if is_interrupted {
            return Err(RunError::Interrupted);
        }
    }
    Ok(())
}
