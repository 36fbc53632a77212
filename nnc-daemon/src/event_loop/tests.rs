use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use tokio::sync::mpsc;

use vtsim_protocol::daemon::Request;

use super::*;
use crate::fakes::FakeXen;

/// A descriptor that is readable while it has bytes, each of which is a frame or an event.
struct Source {
    reader: UnixStream,
    writer: UnixStream,
}

impl Source {
    fn with(count: usize) -> Self {
        let (reader, writer) = UnixStream::pair().unwrap();
        reader.set_nonblocking(true).unwrap();
        let source = Self { reader, writer };
        source.add(count);
        source
    }

    fn add(&self, count: usize) {
        (&self.writer).write_all(&vec![0; count]).unwrap();
    }

    fn take(&self, most: usize) -> usize {
        match (&self.reader).read(&mut vec![0; most]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            count => count.unwrap(),
        }
    }
}

/// Notes what it is handed, until a command ends it.
struct Script {
    frames: Source,
    events: Source,
    /// Each of the first events brings one more frame.
    replies: usize,
    may_poll: bool,
    log: Vec<String>,
}

impl Script {
    fn new(frames: usize, events: usize) -> Self {
        Self {
            frames: Source::with(frames),
            events: Source::with(events),
            replies: 0,
            may_poll: false,
            log: Vec::new(),
        }
    }
}

impl Activity for Script {
    type Outcome = ();
    type Wake = ();

    fn frames(&self) -> BorrowedFd<'_> {
        self.frames.reader.as_fd()
    }

    fn events(&self) -> BorrowedFd<'_> {
        self.events.reader.as_fd()
    }

    fn on_frames(&mut self, batch: Batch) -> Result<bool> {
        let count = self.frames.take(if batch == Batch::One { 1 } else { 100 });
        if count > 0 {
            self.log.push(format!("{batch:?} {count}"));
        }
        Ok(count > 0)
    }

    fn on_events(&mut self) -> Result<bool> {
        let has_event = self.events.take(1) > 0;
        if has_event {
            self.log.push("event".into());
            if self.replies > 0 {
                self.replies -= 1;
                self.frames.add(1);
            }
        }
        Ok(has_event)
    }

    fn on_command(&mut self, _: Command, _: Client) -> Result<()> {
        self.log.push("command".into());
        Ok(())
    }

    async fn wait(&mut self) -> Result<()> {
        std::future::pending().await
    }

    fn on_wake(&mut self, (): ()) -> Result<()> {
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        Ok(())
    }

    fn may_poll(&self) -> bool {
        self.may_poll
    }

    fn outcome(&mut self) -> Option<()> {
        (self.log.last()? == "command").then_some(())
    }
}

/// The request comes after that many `turns` of tokio's, in the first of which it sees the descriptors.
async fn log_of(mut script: Script, turns: usize, xen: &FakeXen) -> Vec<String> {
    let (commands, mut inbox) = mpsc::unbounded_channel();
    let client = async {
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
        let (id, request) = (0, Request::Status);
        let command = Command::Request { id, request };
        Client::new().0.submit(command, &commands).unwrap();
    };
    let (result, ()) = tokio::join!(drive(&mut script, &Platform::Qemu, xen, &mut inbox), client);
    result.unwrap();
    script.log
}

#[tokio::test]
async fn in_qemu_events_are_drained_before_a_request() {
    let xen = FakeXen::default();
    let log = log_of(Script::new(3, 2), 1, &xen).await;
    assert_eq!(log, ["event", "event", "command"]);
    assert_eq!(xen.take(Op::Busy), [], "that would end Dom0's priority");
}

#[tokio::test]
async fn after_a_frame_the_loop_polls_for_a_while_and_then_takes_commands() {
    let script = Script {
        replies: 1,
        may_poll: true,
        ..Script::new(1, 1)
    };
    let log = log_of(script, 2, &FakeXen::default()).await;
    // The period is real time, so a stalled machine may end it before the second frame.
    assert_eq!(log[..2], ["All 1", "event"]);
    assert!(matches!(&*log[2], "One 1" | "All 1"), "{log:?}");
    assert_eq!(log[3..], ["command"]);
}

#[test]
fn the_poller_prefers_frames_and_tells_again_until_they_are_read() {
    let script = Script::new(1, 1);
    let mut poller = Poller::new(script.frames(), script.events(), None).unwrap();
    for _ in 0..2 {
        poller.start().unwrap();
        assert!(matches!(poller.wait(), Ok(Some(Ready::Frame))));
    }
    script.frames.take(1);
    poller.start().unwrap();
    assert!(matches!(poller.wait(), Ok(Some(Ready::Event))));
    script.events.take(1);
    assert!(matches!(poller.wait(), Ok(None)));
}

#[test]
fn something_urgent_ends_the_pollers_period_while_frames_still_come() {
    let (script, other) = (Script::new(1, 0), Script::new(1, 0));
    let mut poller = Poller::new(script.frames(), script.events(), Some(other.frames())).unwrap();
    poller.start().unwrap();
    assert!(matches!(poller.wait(), Ok(Some(Ready::Frame))));
    assert!(matches!(poller.wait(), Ok(None)));
}

#[test]
fn a_host_settles_only_after_a_round_in_which_nothing_came() {
    let xen = FakeXen::default();
    xen.timeline.borrow_mut().notices = 7;
    let mut script = Script {
        replies: 1,
        ..Script::new(0, 1)
    };
    let wait_for_kernel = || {
        assert_eq!(xen.take(Op::Busy).len(), 1);
        assert_eq!(xen.take(Op::Settle), []);
        Ok(())
    };
    let rounds = [0; 3].map(|_| try_to_settle(&mut script, &xen, wait_for_kernel).unwrap());
    assert_eq!(script.log, ["event", "All 1"]);
    assert_eq!(rounds, [false, false, true]);
    assert_eq!(xen.take_values(Op::Settle), [7]);
}
