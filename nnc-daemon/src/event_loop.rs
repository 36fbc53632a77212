//! The daemon's one loop: waits for a frame, an event channel or a command, hands it to the
//! [`Activity`] that is going on, and has that take a step.

mod poller;

use std::os::fd::BorrowedFd;

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_protocol::daemon::Command;

use crate::clients::{Client, Inbox};
use crate::clocks::Clocks;
use crate::datapath::Batch;
use crate::platform::Platform;
use crate::watch::Watch;
use poller::{Poller, Ready};

/// A run's boot, the run itself, or the joined domains.
///
/// Its `on_…` functions take input in. Only [`Activity::step`] acts on where the clocks stand.
pub trait Activity {
    type Outcome;
    /// What [`Activity::wait`] returns.
    type Wake;

    /// Readable when the data path has a frame.
    fn frames(&self) -> BorrowedFd<'_>;

    /// Readable when an event channel has fired.
    fn events(&self) -> BorrowedFd<'_>;

    /// Readable when a guest waits for [`Activity::wait`], and its clock would leap meanwhile.
    fn urgent(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Returns whether there was a frame.
    fn on_frames(&mut self, batch: Batch) -> Result<bool>;

    /// Handles some of the event channels that have fired. Returns whether there was one.
    fn on_events(&mut self) -> Result<bool>;

    fn on_command(&mut self, command: Command, client: Client) -> Result<()>;

    /// Waits for what only this activity waits for. It is cancelled if something else comes first.
    async fn wait(&mut self) -> Result<Self::Wake>;

    fn on_wake(&mut self, wake: Self::Wake) -> Result<()>;

    /// Does all that the input so far calls for, and lets the clocks go as far as they may.
    fn step(&mut self) -> Result<()>;

    /// Whether all but frames and event channels may be kept waiting for a few milliseconds.
    fn may_poll(&self) -> bool;

    /// Some once it is over.
    fn outcome(&mut self) -> Option<Self::Outcome>;
}

enum Wake<T> {
    /// tokio tells only of new input, so all that there is must be read.
    Frames,
    Events,
    /// The poller tells again while there is more.
    Polled(Ready),
    Command(Command, Client),
    Activity(T),
}

/// Runs `activity` until it is over.
pub async fn drive<A: Activity>(
    activity: &mut A,
    platform: &Platform,
    clocks: &dyn Clocks,
    inbox: &mut Inbox,
) -> Result<A::Outcome> {
    let mut sources = Sources {
        frames: Watch::new(activity.frames())?,
        events: Watch::new(activity.events())?,
        poller: Poller::new(activity.frames(), activity.events(), activity.urgent())?,
        inbox,
    };
    loop {
        activity.step()?;
        if let Platform::Host(priorities) = platform
            && !try_to_settle(activity, clocks, || priorities.wait_for_kernel())?
        {
            continue;
        }
        if let Some(outcome) = activity.outcome() {
            return Ok(outcome);
        }
        let wake = sources.next(activity).await?;
        platform.stop_sys_lvt(clocks)?;
        match wake {
            Wake::Frames => {
                // More frames tend to follow one. A host must settle after each, so cannot poll.
                if activity.on_frames(Batch::All)? && activity.may_poll() && !platform.is_host() {
                    sources.poller.start()?;
                }
            }
            Wake::Events => {
                drain_events(activity)?;
            }
            Wake::Polled(Ready::Frame) => {
                activity.on_frames(Batch::One)?;
            }
            Wake::Polled(Ready::Event) => {
                activity.on_events()?;
            }
            Wake::Command(command, client) => {
                // A request must not find a SYS-LVT that the activity has not acted on. In QEMU
                // the other commands must act before an alert lets the clocks go on.
                let is_request = matches!(command, Command::Request { .. });
                if (is_request || platform.is_host()) && drain_events(activity)? {
                    activity.step()?;
                }
                activity.on_command(command, client)?;
            }
            Wake::Activity(wake) => activity.on_wake(wake)?,
        }
    }
}

/// Returns whether there were any.
fn drain_events(activity: &mut impl Activity) -> Result<bool> {
    let mut were_any = false;
    while activity.on_events()? {
        were_any = true;
    }
    Ok(were_any)
}

/// Takes in what the nodes have asked of Dom0. If that is nothing it tells Xen so, which lets
/// SYS-LVT move on, and returns true. Only a host needs it: in QEMU, going idle does that.
fn try_to_settle(
    activity: &mut impl Activity,
    clocks: &dyn Clocks,
    wait_for_kernel: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    let notices = clocks.timeline(Op::Busy, 0)?.notices;
    wait_for_kernel()?;
    if activity.on_frames(Batch::All)? | drain_events(activity)? {
        return Ok(false);
    }
    // If there has been a notice since, Xen ignores this and sends another alert.
    clocks.timeline(Op::Settle, notices).map(|_| true)
}

struct Sources<'a> {
    frames: Watch,
    events: Watch,
    poller: Poller,
    inbox: &'a mut Inbox,
}

impl Sources<'_> {
    async fn next<A: Activity>(&mut self, activity: &mut A) -> Result<Wake<A::Wake>> {
        if self.poller.is_on() {
            if activity.may_poll()
                && let Some(ready) = self.poller.wait()?
            {
                return Ok(Wake::Polled(ready));
            }
            self.poller.stop();
            // The clients and the host link have had no turn meanwhile.
            tokio::task::yield_now().await;
        }
        // Commands go first, since the next alert may always be there already.
        Ok(tokio::select! {
            biased;
            Some((command, client)) = self.inbox.recv() => Wake::Command(command, client),
            ready = self.frames.readable() => ready.map(|()| Wake::Frames)?,
            ready = self.events.readable() => ready.map(|()| Wake::Events)?,
            wake = activity.wait() => Wake::Activity(wake?),
        })
    }
}

#[cfg(test)]
mod tests;
