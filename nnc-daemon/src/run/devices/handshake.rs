//! Offers a block device in xenstore, and does the backend's side of the handshake.
//!
//! The frontend's folder is the guest's to write. What makes no sense there closes its device.

use anyhow::Result;
use vtsim_channel::Port;
use vtsim_disk::BLOCK_BYTES;
use vtsim_disk::blkif::{MAX_SEGMENTS, SECTOR_BYTES};
use vtsim_libxc::{DomainId, Store};
use vtsim_plan::NodeId;
use vtsim_protocol::storage::Volume;

use crate::xenbus::{
    AWAITING_FRONTEND, CLOSED, CLOSING, CONNECTED, INITIALISED, INITIALISING, StoreWatch,
};

const DOM0: DomainId = DomainId(0);
/// Linux's numbers for xvda, xvdb and so on.
const FIRST_DEVICE: u32 = 202 << 8;
const MINORS_PER_DEVICE: u32 = 16;
const READ_ONLY: u64 = 4;
/// A watch's token is a node's number and a volume's.
pub const TOKENS_PER_NODE: u16 = 16;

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
    token: u16,
    state: u32,
}

impl Handshake {
    pub fn offer(
        store: &Store,
        watch: &mut StoreWatch,
        domain: DomainId,
        (node, volume): (NodeId, Volume),
        bytes: u64,
    ) -> Result<Self> {
        let device = FIRST_DEVICE + MINORS_PER_DEVICE * u32::from(volume.number());
        let token = node.0 * TOKENS_PER_NODE + u16::from(volume.number());
        let frontend = format!("/local/domain/{}/device/vbd/{device}", domain.0);
        let backend = format!("/vtsim/volume/{token}");
        store.make_folder(&backend, DOM0, domain)?;
        for (key, value) in [
            ("sectors", bytes / SECTOR_BYTES),
            ("sector-size", SECTOR_BYTES),
            ("physical-sector-size", BLOCK_BYTES),
            ("info", READ_ONLY * u64::from(volume == Volume::Software)),
            ("feature-flush-cache", 1),
            ("feature-max-indirect-segments", MAX_SEGMENTS.into()),
            ("state", AWAITING_FRONTEND.into()),
        ] {
            store.write(&format!("{backend}/{key}"), &value.to_string())?;
        }
        store.make_folder(&frontend, domain, DOM0)?;
        for (key, value) in [
            ("backend", &*backend),
            ("backend-id", "0"),
            ("virtual-device", &device.to_string()),
            ("device-type", "disk"),
            ("state", &INITIALISING.to_string()),
        ] {
            store.write(&format!("{frontend}/{key}"), value)?;
        }
        watch.add(&format!("{frontend}/state"), token)?;
        Ok(Self {
            domain,
            frontend,
            backend,
            token,
            state: AWAITING_FRONTEND,
        })
    }

    pub fn withdraw(self, store: &Store, watch: &mut StoreWatch) -> Result<()> {
        watch.remove(&format!("{}/state", self.frontend), self.token)?;
        Ok(store.remove(&self.backend)?)
    }

    pub fn next_step(&self, store: &Store) -> Option<Step> {
        let read = |key| {
            let text = store.read(&format!("{}/{key}", self.frontend)).ok()?;
            text.parse::<u32>().ok()
        };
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
        Ok(store.write(&format!("{}/state", self.backend), &state.to_string())?)
    }
}
