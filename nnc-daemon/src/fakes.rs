//! Stand-ins for Xen, the data path and vtctl, so that the daemon's parts can be tested on any
//! machine. What they do together on the real Xen is tested in `vtctl/tests/rig`.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use nsx_abi::control::{
    Call, DomainReading, DomainState, NSX_NO_DOMAIN, Op, Progress, TimelineReading,
};
use tokio::sync::mpsc::UnboundedReceiver;
use vtsim_libxc::DomainId;
use vtsim_plan::{InterfaceId, NodeId, Plan};
use vtsim_protocol::daemon::{Event, Refusal, Status};

use crate::clients::{Asker, Client};
use crate::clocks::Clocks;
use crate::datapath::{Content, DataPath, Outcome, Sent, Ticket};

pub fn ms(millis: u64) -> VirtualTime {
    VirtualTime::from_nanos(millis * 1_000_000)
}

pub fn plan(scenario: &str) -> Plan {
    vtsim_scenario::parse(scenario, Path::new("test.toml")).unwrap()
}

/// What an asker has been told.
pub struct Told(UnboundedReceiver<Event>);

pub fn asker() -> (Asker, Told) {
    let (client, events) = Client::new();
    (client.asker(0), Told(events))
}

impl Told {
    pub fn event(&mut self) -> Option<Event> {
        self.0.try_recv().ok()
    }

    pub fn reply(&mut self) -> Option<Result<Status, Refusal>> {
        self.event().map(|event| match event {
            Event::Reply { reply, .. } => reply,
            other => panic!("{other:?} is no reply"),
        })
    }
}

/// Records the calls. Time moves only when a test moves it.
#[derive(Default)]
pub struct FakeXen {
    pub timeline: RefCell<TimelineReading>,
    pub domains: RefCell<BTreeMap<u32, DomainReading>>,
    /// The clock that is furthest on.
    furthest: RefCell<VirtualTime>,
    calls: RefCell<Vec<(Op, u32, u64)>>,
}

impl FakeXen {
    pub fn set_state(&self, domain: DomainId, state: DomainState) {
        self.domains.borrow_mut().entry(domain.0).or_default().state = state as u32;
    }

    /// Puts SYS-LVT and every clock at `now`.
    pub fn move_to(&self, now: VirtualTime) {
        self.timeline.borrow_mut().sys_lvt = now;
        self.furthest.replace(now);
        for reading in self.domains.borrow_mut().values_mut() {
            reading.lvt = now;
            reading.vcpu_lvt = now;
            reading.stamp = now;
        }
    }

    /// The domain and value of each call of `op` since it was last asked for.
    pub fn take(&self, op: Op) -> Vec<(u32, u64)> {
        let mut calls = self.calls.borrow_mut();
        let taken = calls.extract_if(.., |call| call.0 == op);
        taken.map(|(_, domain, value)| (domain, value)).collect()
    }

    /// As [`FakeXen::take`], for an operation on the timeline.
    pub fn take_values(&self, op: Op) -> Vec<u64> {
        self.take(op).into_iter().map(|(_, value)| value).collect()
    }
}

impl Clocks for FakeXen {
    fn domain(&self, op: Op, domain: DomainId, value: u64) -> Result<Call> {
        self.calls.borrow_mut().push((op, domain.0, value));
        match op {
            Op::SetLimit => self.timeline.borrow_mut().limit = VirtualTime::from_nanos(value),
            Op::Pause => self.timeline.borrow_mut().limit = *self.furthest.borrow(),
            Op::Attach => self.set_state(domain, DomainState::Booting),
            Op::Join | Op::Thaw => self.set_state(domain, DomainState::Joined),
            Op::Freeze => self.set_state(domain, DomainState::Frozen),
            Op::Halt => self.set_state(domain, DomainState::Halted),
            _ => {}
        }
        let mut call = Call::new(op, domain.0, value);
        call.timeline = *self.timeline.borrow();
        if domain.0 != NSX_NO_DOMAIN {
            let domains = self.domains.borrow();
            call.reading = *domains.get(&domain.0).context("no such domain")?;
            // Each domain has one vCPU.
            anyhow::ensure!(op != Op::Read || value == 0, "no such vCPU");
        }
        Ok(call)
    }
}

/// What a data path was told to do with a frame, which is known by its number.
#[derive(Debug, PartialEq)]
pub enum Done {
    Delivered(NodeId, u32),
    Injected(NodeId, Vec<u8>),
    Discarded(u32),
}

/// It holds senders, as netfilter does. Its clones share their state, so that a test can keep one.
#[derive(Clone)]
pub struct FakePath<'a>(pub Rc<RefCell<PathState>>, pub &'a FakeXen);

#[derive(Default)]
pub struct PathState {
    pub waiting: VecDeque<Sent<u32>>,
    pub done: Vec<Done>,
    pub keeps_bytes: bool,
    pub untaken: u64,
    domains: BTreeMap<NodeId, DomainId>,
    outcomes: VecDeque<(Ticket, Outcome)>,
}

impl FakePath<'_> {
    pub fn take_done(&self) -> Vec<Done> {
        std::mem::take(&mut self.0.borrow_mut().done)
    }

    fn record(&self, done: Done) -> Result<()> {
        self.0.borrow_mut().done.push(done);
        Ok(())
    }
}

impl AsFd for FakePath<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        unreachable!("only the event loop waits for it")
    }
}

impl DataPath for FakePath<'_> {
    type Held = u32;

    const WORKS_AHEAD: bool = false;

    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        self.0.borrow_mut().domains.insert(node, domain);
        Ok(())
    }

    fn disconnect(&mut self, _: NodeId) -> Result<()> {
        Ok(())
    }

    fn put_on_segment(&mut self, _: InterfaceId) -> Result<()> {
        Ok(())
    }

    fn start(&mut self) -> Result<bool> {
        Ok(true)
    }

    fn keep_bytes(&mut self) -> Result<()> {
        self.0.borrow_mut().keeps_bytes = true;
        Ok(())
    }

    fn receive(&mut self, end: VirtualTime) -> Result<Option<Sent<u32>>> {
        let mut state = self.0.borrow_mut();
        while let Some(mut frame) = state.waiting.pop_front() {
            if frame.at < end {
                frame.bytes = frame.bytes.filter(|_| state.keeps_bytes);
                return Ok(Some(frame));
            }
            state.done.extend(frame.held.map(Done::Discarded));
        }
        Ok(None)
    }

    fn progress(&mut self) -> Result<Progress> {
        self.1.progress()
    }

    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()> {
        let domain = self.0.borrow().domains[&node];
        self.1.domain(Op::SetDue, domain, due.as_nanos()).map(drop)
    }

    fn deliver(
        &mut self,
        to: InterfaceId,
        content: Content<u32>,
        _due: VirtualTime,
        ticket: Ticket,
    ) -> Result<()> {
        let to = NodeId(to.0);
        let domain = self.0.borrow().domains[&to];
        let reading = self.1.domains.borrow()[&domain.0];
        let is_running = reading.state == DomainState::Joined as u32;
        let outcome = match is_running {
            true => Outcome::Received(reading.lvt),
            false => Outcome::Down,
        };
        self.0.borrow_mut().outcomes.push_back((ticket, outcome));
        match (content, is_running) {
            (Content::Held(frame), true) => self.record(Done::Delivered(to, frame)),
            (Content::Held(frame), false) => self.discard(frame),
            (Content::Bytes(bytes), true) => self.record(Done::Injected(to, bytes.to_vec())),
            (Content::Bytes(_), false) => Ok(()),
        }
    }

    fn next_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.0.borrow_mut().outcomes.pop_front()
    }

    fn discard(&mut self, frame: u32) -> Result<()> {
        self.record(Done::Discarded(frame))
    }

    fn untaken(&self) -> u64 {
        self.0.borrow().untaken
    }
}
