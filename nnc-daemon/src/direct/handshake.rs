//! The backend's side of xenstore for each node's card, as in Xen's `public/io/xenbus.h`.
//!
//! The frontend's folder is the guest's to write. What makes no sense there closes its card.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use vtsim_libxc::{DomainId, Store};
use vtsim_nic::messages::Connection;
use vtsim_plan::NodeId;

use super::store_watch::StoreWatch;

const INITIALISING: u32 = 1;
const AWAITING_FRONTEND: u32 = 2;
const INITIALISED: u32 = 3;
const CONNECTED: u32 = 4;
const CLOSING: u32 = 5;
const CLOSED: u32 = 6;

/// Jumbo frames need the second.
const FEATURES: [&str; 2] = ["feature-rx-copy", "feature-sg"];

/// Dom0's kernel does not look here, so netback leaves it alone. The guest reads this path, so it
/// must not depend on the domain's number.
pub fn backend_folder(node: NodeId) -> String {
    format!("/vtsim/card/{}", node.0)
}

fn frontend_key(domain: DomainId, key: &str) -> String {
    format!("/local/domain/{}/device/vif/0/{key}", domain.0)
}

/// A card must be connected or disconnected, and the change then confirmed.
pub struct Change {
    pub node: NodeId,
    pub connection: Option<Connection>,
    state: u32,
}

pub struct Handshakes {
    store: Store,
    watch: StoreWatch,
    /// Each node's domain, and the backend's state.
    cards: BTreeMap<NodeId, (DomainId, u32)>,
}

impl Handshakes {
    pub fn open() -> Result<Self> {
        Ok(Self {
            store: Store::open().context("cannot reach xenstored")?,
            watch: StoreWatch::open().context("cannot reach xenstored")?,
            cards: BTreeMap::new(),
        })
    }

    pub fn offer(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        let folder = backend_folder(node);
        self.store.make_folder(&folder, DomainId(0), domain)?;
        for feature in FEATURES {
            self.store.write(&format!("{folder}/{feature}"), "1")?;
        }
        self.cards.insert(node, (domain, INITIALISING));
        self.set_state(node, AWAITING_FRONTEND)?;
        Ok(self.watch.add(&frontend_key(domain, "state"), node.0)?)
    }

    pub fn withdraw(&mut self, node: NodeId) -> Result<()> {
        let (domain, _) = self.cards.remove(&node).context("the node has no card")?;
        self.watch.remove(&frontend_key(domain, "state"), node.0)?;
        Ok(self.store.remove(&backend_folder(node))?)
    }

    pub fn next_change(&mut self) -> Result<Option<Change>> {
        while let Some(node) = self.watch.next()?.map(NodeId) {
            if let Some(change) = self.change_of(node) {
                return Ok(Some(change));
            }
        }
        Ok(None)
    }

    pub fn confirm(&mut self, change: &Change) -> Result<()> {
        self.set_state(change.node, change.state)
    }

    fn change_of(&self, node: NodeId) -> Option<Change> {
        let &(domain, ours) = self.cards.get(&node)?;
        let read = |key| {
            self.store
                .read(&frontend_key(domain, key))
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
        let (state, connection) = match read("state") {
            Some(INITIALISING) => (AWAITING_FRONTEND, None),
            Some(INITIALISED | CONNECTED) if ours != AWAITING_FRONTEND => return None,
            Some(INITIALISED | CONNECTED) => {
                connection().map_or((CLOSING, None), |found| (CONNECTED, Some(found)))
            }
            Some(CLOSING) => (CLOSING, None),
            _ => (CLOSED, None),
        };
        (state != ours).then_some(Change {
            node,
            connection,
            state,
        })
    }

    fn set_state(&mut self, node: NodeId, state: u32) -> Result<()> {
        self.cards.entry(node).and_modify(|card| card.1 = state);
        let key = format!("{}/state", backend_folder(node));
        Ok(self.store.write(&key, &state.to_string())?)
    }
}

impl AsFd for Handshakes {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}
