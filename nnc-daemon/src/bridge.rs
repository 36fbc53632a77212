//! The bridge that joins the nodes' interfaces, and those interfaces.

use std::fs::{self, File};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use vtsim_libxc::DomainId;
use vtsim_netlink::{Netlink, open_tap};
use vtsim_plan::Mac;

use crate::rules::GROUP;

const NAME: &str = "vtsim0";
/// Stands in for the port of a node that has closed its device. The bridge would otherwise drop
/// the frames for it before they were queued and counted.
const SPARE_PORT: &str = "vtsim0-spare";
/// Frames wait here while a node is too busy to empty its receive ring. Newer kernels take no more.
const PORT_QUEUE_FRAMES: u32 = 32_767;
/// So that it is the nodes' own MTUs that count.
const PORT_MTU: u32 = 65_000;
/// Of the 16 link-local addresses, such as LLDP's, all that a bridge can be told to forward.
const LINK_LOCAL_GROUPS: &str = "0xfff8";

pub struct Bridge {
    netlink: Netlink,
    index: u32,
    _spare_port: File,
}

/// A domain's first interface, in Dom0.
pub struct Vif {
    domain: DomainId,
    name: String,
    pub index: u32,
}

fn write(path: &str, value: &str) -> Result<()> {
    fs::write(path, value).with_context(|| format!("cannot write {path}"))
}

/// Keeps Dom0's own IPv6, if it has any, off an interface.
fn silence(interface: &str) -> Result<()> {
    let path = format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6");
    if fs::exists(&path)? {
        write(&path, "1")
    } else {
        Ok(())
    }
}

impl Bridge {
    pub fn create() -> Result<Self> {
        let netlink = Netlink::open()?;
        netlink
            .add_bridge(NAME)
            .context("cannot create the bridge")?;
        silence(NAME)?;
        let set = |name, value| write(&format!("/sys/class/net/{NAME}/bridge/{name}"), value);
        // Learnt addresses would otherwise age by Dom0's clock.
        set("ageing_time", "2000000000")?;
        set("group_fwd_mask", LINK_LOCAL_GROUPS)?;
        // The rig's kernel has no snooping to turn off.
        set("multicast_snooping", "0").ok();
        let (index, _spare_port) = (
            if_nametoindex(NAME)?,
            open_tap(SPARE_PORT).context("cannot create a TAP device")?,
        );
        silence(SPARE_PORT)?;
        netlink.add_port(index, if_nametoindex(SPARE_PORT)?, 1, PORT_MTU)?;
        for kind in ["unicast", "multicast", "broadcast"] {
            write(
                &format!("/sys/class/net/{SPARE_PORT}/brport/{kind}_flood"),
                "0",
            )?;
        }
        Ok(Self {
            netlink,
            index,
            _spare_port,
        })
    }

    /// Until then, what a booting node announces is not copied to every other just to be dropped.
    pub fn start_forwarding(&self) -> Result<()> {
        self.netlink
            .set_up(self.index)
            .context("cannot bring the bridge up")
    }

    pub fn remove() -> Result<()> {
        if let Ok(index) = if_nametoindex(NAME) {
            Netlink::open()?
                .delete(index)
                .context("cannot remove the bridge")?;
        }
        Ok(())
    }

    pub fn attach(&self, domain: DomainId, mac: Mac) -> Result<Vif> {
        let vif = Vif::of(domain)?;
        silence(&vif.name)?;
        vif.hold_frames(true)?;
        let added = self
            .netlink
            .add_port(self.index, vif.index, PORT_QUEUE_FRAMES, PORT_MTU);
        added
            .and_then(|()| self.netlink.pin_address(vif.index, mac.0))
            .with_context(|| format!("cannot add {} to the bridge", vif.name))?;
        write(
            &format!("/sys/class/net/{}/brport/backup_port", vif.name),
            SPARE_PORT,
        )?;
        Ok(vif)
    }
}

fn threshold_file(domain: DomainId) -> String {
    format!(
        "/sys/bus/xen-backend/devices/vif-{}-0/xenbus/spurious_threshold",
        domain.0
    )
}

impl Vif {
    /// That file is the last thing that netback makes.
    pub fn is_ready(domain: DomainId) -> bool {
        fs::exists(threshold_file(domain)).unwrap_or(false)
    }

    pub fn of(domain: DomainId) -> Result<Self> {
        let name = format!("vif{}.0", domain.0);
        let index = if_nametoindex(name.as_str()).with_context(|| format!("{name} is missing"))?;
        Ok(Self {
            domain,
            name,
            index,
        })
    }

    /// Puts it under the queueing rules, or takes it out again.
    pub fn hold_frames(&self, holds: bool) -> Result<()> {
        // Past this many needless notifications netback goes deaf for a while, and Dom0 would look
        // idle with a frame still unread.
        let (threshold, group) = if holds { (u32::MAX, GROUP) } else { (1, 0) };
        write(&threshold_file(self.domain), &threshold.to_string())?;
        Ok(Netlink::open()?.set_group(self.index, group)?)
    }

    fn number(&self, attribute: &str) -> Result<u64> {
        let path = format!("/sys/class/net/{}/{attribute}", self.name);
        Ok(fs::read_to_string(&path).context(path)?.trim().parse()?)
    }

    pub fn is_forwarding(&self) -> Result<bool> {
        Ok(self.number("brport/state")? == 3)
    }

    /// How many of the frames that were `released` to the node have not reached its ring.
    pub fn untaken(&self, released: u64) -> u64 {
        // Netback's count of those that have is lost whenever the node's driver disconnects.
        let has_count = ["carrier", "carrier_up_count"]
            .iter()
            .all(|name| self.number(name).is_ok_and(|number| number == 1));
        let taken = self
            .number("statistics/tx_packets")
            .ok()
            .filter(|_| has_count);
        let dropped = self.number("statistics/tx_dropped").unwrap_or(0);
        dropped.max(released.saturating_sub(taken.unwrap_or(released)))
    }
}
