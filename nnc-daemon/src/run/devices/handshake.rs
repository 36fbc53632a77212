//! Offers a block device in xenstore, and does the backend's side of the handshake.
//!
//! The frontend's folder is the guest's to write. What makes no sense there closes its device.

use anyhow::Result;
use vtsim_channel::Port;
use vtsim_disk::BLOCK_BYTES;
use vtsim_disk::blkif::{MAX_SEGMENTS, SECTOR_BYTES};
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::storage::Volume;

use crate::xenbus::{
    AWAITING_FRONTEND, CLOSED, CLOSING, CONNECTED, INITIALISED, INITIALISING, Store, Watches,
    Writer,
};

/// Linux's numbers for xvda, xvdb and so on.
const FIRST_DEVICE: u32 = 202 << 8;
const MINORS_PER_DEVICE: u32 = 16;
const READ_ONLY: u64 = 4;
/// A watch's token is a node's number and a volume's.
pub const TOKENS_PER_NODE: u32 = 16;

/// What the frontend has asked for.
pub enum Step {
    Connect {
        grant: u32,
        port: Port,
    },
    /// And then go to this state.
    Disconnect(u32),
}

pub struct Handshake {
    pub domain: DomainId,
    frontend: String,
    /// Dom0's kernel does not look there. The guest reads the path, so it has no domain's number.
    backend: String,
    token: u32,
    state: u32,
}

impl Handshake {
    pub fn offer(
        store: &Store,
        watch: &mut Watches,
        domain: DomainId,
        (node, volume): (NodeId, Volume),
        bytes: u64,
    ) -> Result<Self> {
        let device = FIRST_DEVICE + MINORS_PER_DEVICE * u32::from(volume.number());
        let token = u32::from(node.0) * TOKENS_PER_NODE + u32::from(volume.number());
        let frontend = format!("device/vbd/{device}");
        let backend = format!("/vtsim/volume/{token}");
        let numbers = [
            ("sectors", bytes / SECTOR_BYTES),
            ("sector-size", SECTOR_BYTES),
            ("physical-sector-size", BLOCK_BYTES),
            ("info", READ_ONLY * u64::from(volume == Volume::Software)),
            ("feature-flush-cache", 1),
            ("feature-max-indirect-segments", MAX_SEGMENTS.into()),
            ("state", AWAITING_FRONTEND.into()),
        ];
        let texts = numbers.map(|(key, number)| (key, number.to_string()));
        let entries = texts.each_ref().map(|(key, text)| (*key, &**text));
        store.make_folder(domain, (&backend, Writer::Dom0), &entries)?;
        let entries = [
            ("backend", &*backend),
            ("backend-id", "0"),
            ("virtual-device", &device.to_string()),
            ("device-type", "disk"),
            ("state", &INITIALISING.to_string()),
        ];
        store.make_folder(domain, (&frontend, Writer::Node), &entries)?;
        watch.add(domain, &format!("{frontend}/state"), token)?;
        Ok(Self {
            domain,
            frontend,
            backend,
            token,
            state: AWAITING_FRONTEND,
        })
    }

    pub fn withdraw(self, store: &Store, watch: &mut Watches) -> Result<()> {
        watch.remove(self.domain, &format!("{}/state", self.frontend), self.token)?;
        Ok(store.remove(&self.backend)?)
    }

    pub fn next_step(&self, store: &Store) -> Option<Step> {
        let read = |key| store.read_number(self.domain, &format!("{}/{key}", self.frontend));
        let connect = || {
            Some(Step::Connect {
                grant: read("ring-ref")?,
                port: Port(read("event-channel")?),
            })
        };
        let state = match (read("state"), self.state) {
            (Some(INITIALISING), _) => AWAITING_FRONTEND,
            (Some(INITIALISED), AWAITING_FRONTEND) => {
                return connect().or(Some(Step::Disconnect(CLOSING)));
            }
            (Some(INITIALISED | CONNECTED), _) => return None,
            (Some(CLOSING), _) => CLOSING,
            _ => CLOSED,
        };
        (state != self.state).then_some(Step::Disconnect(state))
    }

    pub fn set_state(&mut self, store: &Store, state: u32) -> Result<()> {
        self.state = state;
        Ok(store.write(
            self.domain,
            &format!("{}/state", self.backend),
            &state.to_string(),
        )?)
    }
}
