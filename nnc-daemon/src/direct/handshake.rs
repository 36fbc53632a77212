//! The backend's side of xenstore for each card.
//!
//! The frontend's folder is the guest's to write. What makes no sense there closes its card.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use vtsim_libxc::DomainId;
use vtsim_nic::messages::Connection;
use vtsim_plan::InterfaceId;

use crate::xenbus::{
    AWAITING_FRONTEND, CLOSED, CLOSING, CONNECTED, INITIALISED, INITIALISING, RECONFIGURED,
    RECONFIGURING, Store, Watches, Writer,
};

/// Jumbo frames need the second. Without the third, netfront would ignore an XDP program.
/// The last tells our own driver that it may leave segmentation and checksums to the card.
const FEATURES: [&str; 4] = [
    "feature-rx-copy",
    "feature-sg",
    "feature-xdp-headroom",
    "feature-vtsim-card",
];

/// The guest reads this path, so it must not depend on the domain's number.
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
    domain: DomainId,
    /// The frontend's folder.
    frontend: String,
    /// The backend's.
    state: u32,
}

pub struct Handshakes {
    store: Store,
    watch: Watches,
    cards: BTreeMap<InterfaceId, Card>,
}

impl Handshakes {
    pub fn open(store: Store) -> Result<Self> {
        Ok(Self {
            watch: store.watches()?,
            store,
            cards: BTreeMap::new(),
        })
    }

    /// `number` is the interface's place among the domain's.
    pub fn offer(&mut self, interface: InterfaceId, domain: DomainId, number: u8) -> Result<()> {
        let folder = (&*backend_folder(interface), Writer::Dom0);
        let features = FEATURES.map(|feature| (feature, "1"));
        self.store.make_folder(domain, folder, &features)?;
        let frontend = format!("device/vif/{number}");
        let watched = format!("{frontend}/state");
        let card = Card {
            domain,
            frontend,
            state: INITIALISING,
        };
        self.cards.insert(interface, card);
        self.set_state(interface, AWAITING_FRONTEND)?;
        Ok(self.watch.add(domain, &watched, interface.0.into())?)
    }

    /// Its keys and its watch go with its domain.
    pub fn withdraw(&mut self, interface: InterfaceId) {
        self.cards.remove(&interface);
    }

    pub fn next_change(&mut self) -> Result<Option<Change>> {
        while let Some(token) = self.watch.next()? {
            if let Some(change) = self.change_of(InterfaceId(token.try_into()?)) {
                return Ok(Some(change));
            }
        }
        Ok(None)
    }

    pub fn confirm(&mut self, change: &Change) -> Result<()> {
        self.set_state(change.interface, change.state)
    }

    fn change_of(&self, interface: InterfaceId) -> Option<Change> {
        let card = self.cards.get(&interface)?;
        let (domain, frontend, ours) = (card.domain, &card.frontend, &card.state);
        let read = |key| self.store.read_number(domain, &format!("{frontend}/{key}"));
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
        let card = self.cards.get_mut(&interface);
        let card = card.context("the interface has no card")?;
        card.state = state;
        let key = format!("{}/state", backend_folder(interface));
        Ok(self.store.write(card.domain, &key, &state.to_string())?)
    }
}

impl AsFd for Handshakes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}
