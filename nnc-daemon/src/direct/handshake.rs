//! The backend's side of xenstore for each card.
//!
//! The frontend's folder is the guest's to write. What makes no sense there closes its card.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use vtsim_libxc::{DomainId, Store};
use vtsim_nic::messages::Connection;
use vtsim_plan::InterfaceId;

use crate::xenbus::{
    AWAITING_FRONTEND, CLOSED, CLOSING, CONNECTED, INITIALISED, INITIALISING, RECONFIGURED,
    RECONFIGURING, StoreWatch,
};

/// Jumbo frames need the second. Without the third, netfront would ignore an XDP program.
/// The last tells our own driver that it may leave segmentation and checksums to the card.
const FEATURES: [&str; 4] = [
    "feature-rx-copy",
    "feature-sg",
    "feature-xdp-headroom",
    "feature-vtsim-card",
];

/// Dom0's kernel does not look here, so netback leaves it alone. The guest reads this path, so it
/// must not depend on the domain's number.
pub fn backend_folder(interface: InterfaceId) -> String {
    format!("/vtsim/card/{}", interface.0)
}

/// What must be done to a card.
pub enum Step {
    Connect(Connection),
    Disconnect,
    SetHeadroom(u32),
}

/// It must be confirmed once its step is done.
pub struct Change {
    pub interface: InterfaceId,
    pub step: Step,
    state: u32,
}

struct Card {
    /// The frontend's folder.
    frontend: String,
    /// The backend's.
    state: u32,
}

pub struct Handshakes {
    store: Store,
    watch: StoreWatch,
    cards: BTreeMap<InterfaceId, Card>,
}

impl Handshakes {
    pub fn open() -> Result<Self> {
        Ok(Self {
            store: Store::open().context("cannot reach xenstored")?,
            watch: StoreWatch::open().context("cannot reach xenstored")?,
            cards: BTreeMap::new(),
        })
    }

    /// `number` is the interface's place among the domain's.
    pub fn offer(&mut self, interface: InterfaceId, domain: DomainId, number: u8) -> Result<()> {
        let folder = backend_folder(interface);
        self.store.make_folder(&folder, DomainId(0), domain)?;
        for feature in FEATURES {
            self.store.write(&format!("{folder}/{feature}"), "1")?;
        }
        let frontend = format!("/local/domain/{}/device/vif/{number}", domain.0);
        let watched = format!("{frontend}/state");
        self.cards.insert(
            interface,
            Card {
                frontend,
                state: INITIALISING,
            },
        );
        self.set_state(interface, AWAITING_FRONTEND)?;
        Ok(self.watch.add(&watched, interface.0)?)
    }

    pub fn withdraw(&mut self, interface: InterfaceId) -> Result<()> {
        let card = self
            .cards
            .remove(&interface)
            .context("the interface has no card")?;
        self.watch
            .remove(&format!("{}/state", card.frontend), interface.0)?;
        Ok(self.store.remove(&backend_folder(interface))?)
    }

    pub fn next_change(&mut self) -> Result<Option<Change>> {
        while let Some(interface) = self.watch.next()?.map(InterfaceId) {
            if let Some(change) = self.change_of(interface) {
                return Ok(Some(change));
            }
        }
        Ok(None)
    }

    pub fn confirm(&mut self, change: &Change) -> Result<()> {
        self.set_state(change.interface, change.state)
    }

    fn change_of(&self, interface: InterfaceId) -> Option<Change> {
        let Card {
            frontend,
            state: ours,
        } = self.cards.get(&interface)?;
        let read = |key| {
            self.store
                .read(&format!("{frontend}/{key}"))
                .ok()?
                .parse::<u32>()
                .ok()
        };
        let connection = || {
            Some(Connection {
                send_ring: read("tx-ring-ref")?,
                receive_ring: read("rx-ring-ref")?,
                port: read("event-channel")?,
            })
        };
        let headroom = || Step::SetHeadroom(read("xdp-headroom").unwrap_or(0));
        let (state, step) = match (read("state"), *ours) {
            (Some(INITIALISING), _) => (AWAITING_FRONTEND, Step::Disconnect),
            (Some(INITIALISED | CONNECTED), AWAITING_FRONTEND) => match connection() {
                Some(connection) => (CONNECTED, Step::Connect(connection)),
                None => (CLOSING, Step::Disconnect),
            },
            (Some(RECONFIGURING), CONNECTED) => (RECONFIGURED, headroom()),
            // Netfront writes the headroom only after it has asked to reconfigure.
            (Some(CONNECTED), RECONFIGURED) => (CONNECTED, headroom()),
            (Some(INITIALISED | CONNECTED | RECONFIGURING), _) => return None,
            (Some(CLOSING), _) => (CLOSING, Step::Disconnect),
            _ => (CLOSED, Step::Disconnect),
        };
        (state != *ours).then_some(Change {
            interface,
            step,
            state,
        })
    }

    fn set_state(&mut self, interface: InterfaceId, state: u32) -> Result<()> {
        self.cards
            .entry(interface)
            .and_modify(|card| card.state = state);
        let key = format!("{}/state", backend_folder(interface));
        Ok(self.store.write(&key, &state.to_string())?)
    }
}

impl AsFd for Handshakes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}
