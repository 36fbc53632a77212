//! Stand-ins for Xen and vtctl, so that the daemon's parts can be tested on any
//! machine. What they do together on the real Xen is tested in `vtctl/tests/rig`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use nsx_abi::VirtualTime;
use nsx_abi::control::{Call, DomainReading, DomainState, NSX_NO_DOMAIN, Op, TimelineReading};
use tokio::sync::mpsc::UnboundedReceiver;
use vtsim_libxc::DomainId;
use vtsim_plan::Scenario;
use vtsim_protocol::daemon::{Event, Refusal, Status};

use crate::clients::{Asker, Client};
use crate::clocks::Clocks;

pub fn ms(millis: u64) -> VirtualTime {
    VirtualTime::from_nanos(millis * 1_000_000)
}

pub fn plan(scenario: &str) -> Scenario {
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
