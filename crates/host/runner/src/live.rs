//! Drives a run in QEMU from time 0 to its end, and keeps the checkpoints for `vtctl rewind`.

use std::time::Instant;

use vtsim_plan::VirtualTime;
use vtsim_results::{RigKind, RunError};

use crate::checkpoints::Checkpoints;
use crate::qemu::Qemu;
use crate::session::{Phase, RewindRequest, Session};

/// The session's phase must be [`Phase::Ready`].
pub fn drive(qemu: &mut Qemu, session: &mut Session) -> Result<(), RunError> {
    if let Some(cause) = why_no_checkpoints(session) {
        session.start(false)?;
        while session.phase() == Phase::Running {
            session.serve_callers_without_checkpoints(cause)?;
            qemu.exchange(session)?;
        }
        return Ok(());
    }
    let mut checkpoints = Checkpoints::new()?;
    checkpoints.pin(&mut (&mut *qemu, &mut *session), VirtualTime::ZERO)?;
    let mut is_configured = false;
    session.start(false)?;
    while session.phase() == Phase::Running {
        let (time, began) = (qemu.furthest(), Instant::now());
        if let Some(request) = session.serve_callers()? {
            rewind(qemu, session, &mut checkpoints, request, time)?;
        }
        let waited = began.elapsed();
        qemu.exchange(session)?;
        checkpoints.add_work(began.elapsed() - waited);
        if qemu.is_short_of_memory() {
            checkpoints.give_up_room(&mut (&mut *qemu, &mut *session))?;
        }
        if !session.is_quiet() {
            continue;
        }
        let time = qemu.furthest();
        let parts = &mut (&mut *qemu, &mut *session);
        // A first checkpoint after the nodes have been configured saves a rewind that work.
        if !is_configured && time == VirtualTime::ZERO && parts.1.is_untouched_since_joining() {
            is_configured = true;
            checkpoints.pin(parts, time)?;
            checkpoints.forget(parts, 0)?;
        }
        checkpoints.tend(parts, time)?;
    }
    Ok(())
}

fn why_no_checkpoints(session: &Session) -> Option<&'static str> {
    if session.options.machine.kind != RigKind::Exact {
        Some("only the exact rig keeps checkpoints, and this run is on the fast one")
    } else if !session.plan.keeps_virtual_time() {
        Some("that needs virtual time, and this run is in ordinary time")
    } else if session.has_ranks() {
        Some("a run on several rigs keeps no checkpoints")
    } else if session.plan.scenario.simulator.is_some() {
        Some("a [simulator] has part of this run's state, and cannot go back")
    } else {
        None
    }
}

/// Goes to the last checkpoint before the time that is asked for, and has the daemon go on to that
/// time. `now` is the furthest clock.
fn rewind(
    qemu: &mut Qemu,
    session: &mut Session,
    checkpoints: &mut Checkpoints,
    request: RewindRequest,
    now: VirtualTime,
) -> Result<(), RunError> {
    let RewindRequest { id, to } = request;
    if to > now {
        let cause = format!("{to} is ahead of the run, which is at {now}; use `vtctl advance`");
        return session.refuse(id, cause);
    }
    let earlier = checkpoints.kept().partition_point(|it| it.time < to);
    let place = earlier.saturating_sub(1);
    let checkpoint = checkpoints.rewind(&mut (qemu, &mut *session), place)?;
    session.replay(checkpoint.number, request)
}
