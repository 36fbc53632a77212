//! Rank 0's part: makes one run of the ranks' events, and works out their grants.

use vtsim_plan::{Plan, Rank, Span, VirtualTime};
use vtsim_protocol::daemon::{Event, NodeState, Status};
use vtsim_protocol::window::{Grant, Window};

use crate::error::RunError;
use crate::recorder::Recorder;

/// Output comes in at the end of a window, so even ranks that nothing joins meet this often.
const LONGEST_LOOKAHEAD: Span = Span::from_secs(1);

pub struct Merger {
    /// The latest of each rank.
    statuses: Vec<Option<Status>>,
    /// Of this round.
    windows: Vec<Window>,
    /// When the last `run` ended, once all have. The ranks get a little further.
    end: VirtualTime,
}

impl Merger {
    pub fn new(count: Rank) -> Self {
        Self {
            statuses: vec![None; count.into()],
            windows: Vec::new(),
            end: VirtualTime::NEVER,
        }
    }

    pub fn take(
        &mut self,
        rank: Rank,
        event: Event,
        recorder: &mut Recorder,
    ) -> Result<(), RunError> {
        match event {
            Event::Window(window) => self.windows.push(window),
            // Every rank carries out every event.
            Event::Acted(_) if rank > 0 => {}
            Event::Status(status) | Event::Finished(status) => {
                self.statuses[usize::from(rank)] = Some(status);
                return self
                    .status()
                    .map_or(Ok(()), |status| recorder.record(Event::Status(status)));
            }
            other => return recorder.record(other),
        }
        Ok(())
    }

    /// The ranks' reports are of different ages, so no clock is shown ahead of the oldest.
    fn status(&self) -> Option<Status> {
        let mut all = self.statuses.first()?.clone()?;
        for status in &self.statuses[1..] {
            let status = status.as_ref()?;
            all.sys_lvt = all.sys_lvt.min(status.sys_lvt).min(self.end);
            all.frames.add(&status.frames);
            let nodes = all.nodes.iter_mut().zip(&status.nodes);
            nodes
                .filter(|(_, theirs)| theirs.state != NodeState::Elsewhere)
                .for_each(|(ours, theirs)| ours.clone_from(theirs));
        }
        for node in all
            .nodes
            .iter_mut()
            .filter(|node| node.state == NodeState::Running)
        {
            node.lvt = all.sys_lvt;
            node.vcpus.fill(all.sys_lvt);
        }
        Some(all)
    }

    /// One for each rank. Every rank's window must be in.
    pub fn grant(
        &mut self,
        plan: &Plan,
        lookahead: Span,
        cap: VirtualTime,
    ) -> Result<Vec<Grant>, RunError> {
        let windows = std::mem::take(&mut self.windows);
        let now = windows[0].end;
        if windows.len() != self.statuses.len() || windows.iter().any(|window| window.end != now) {
            return Err(RunError::Failed(format!(
                "the ranks are out of step at {now}"
            )));
        }
        let parcels = || windows.iter().flat_map(|window| &window.parcels);
        let activity = windows
            .iter()
            .map(|window| window.quiet_until)
            .chain(parcels().map(|parcel| parcel.arrives));
        let safe = activity.fold(VirtualTime::NEVER, Ord::min) + lookahead.min(LONGEST_LOOKAHEAD);
        // A parcel must be in its new model before an event changes the link that it is on.
        let next_event = plan
            .events
            .get(plan.events.partition_point(|event| event.at <= now));
        let until = safe
            .min(cap)
            .min(next_event.map_or(plan.stop, |event| event.at));
        let ended = windows.iter().try_fold(VirtualTime::ZERO, |last, window| {
            Some(last.max(window.runs_ended?))
        });
        let ended = ended.filter(|_| plan.has_runs());
        self.end = ended.unwrap_or(self.end);
        let mut grants = vec![
            Grant {
                until: ended.is_none().then_some(until),
                parcels: Vec::new()
            };
            windows.len()
        ];
        for parcel in windows.into_iter().flat_map(|window| window.parcels) {
            grants[usize::from(parcel.rank)].parcels.push(parcel);
        }
        Ok(grants)
    }
}
