//! Netback's interface in Dom0 for one of a domain's network cards.

use std::fs;

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use vtsim_libxc::DomainId;
use vtsim_netlink::Netlink;

/// A bridge port's state in sysfs.
const FORWARDING: u64 = 3;

pub struct Vif {
    pub domain: DomainId,
    number: u8,
    pub name: String,
    pub index: u32,
}

pub fn write_setting(path: &str, value: &str) -> Result<()> {
    fs::write(path, value).with_context(|| format!("cannot write {path}"))
}

fn threshold_file(domain: DomainId, number: u8) -> String {
    format!(
        "/sys/bus/xen-backend/devices/vif-{}-{number}/xenbus/spurious_threshold",
        domain.0
    )
}

impl Vif {
    /// Whether netback has made the interface. That file is the last part of it.
    pub fn is_ready(domain: DomainId, number: u8) -> bool {
        fs::exists(threshold_file(domain, number)).unwrap_or(false)
    }

    pub fn of(domain: DomainId, number: u8) -> Result<Self> {
        let name = format!("vif{}.{number}", domain.0);
        let index = if_nametoindex(name.as_str()).with_context(|| format!("{name} is missing"))?;
        Ok(Self {
            domain,
            number,
            name,
            index,
        })
    }

    /// Puts it under the queueing rules for this group, or takes it out again.
    pub fn hold_frames(&self, group: Option<u32>) -> Result<()> {
        // After `threshold` needless notifications netback ignores them for a while, and Dom0 would
        // look idle with a frame still unread.
        let (threshold, group) = group.map_or((1, 0), |group| (u32::MAX, group));
        write_setting(
            &threshold_file(self.domain, self.number),
            &threshold.to_string(),
        )?;
        Ok(Netlink::open()?.set_group(self.index, group)?)
    }

    fn attribute(&self, attribute: &str) -> Result<u64> {
        let path = format!("/sys/class/net/{}/{attribute}", self.name);
        Ok(fs::read_to_string(&path).context(path)?.trim().parse()?)
    }

    pub fn is_forwarding(&self) -> Result<bool> {
        Ok(self.attribute("brport/state")? == FORWARDING)
    }

    /// How many of the frames that were `delivered` to the node are still in Dom0's kernel.
    pub fn queued(&self, delivered: u64) -> u64 {
        let dropped = self.attribute("statistics/tx_dropped").unwrap_or(0);
        self.untaken(delivered).saturating_sub(dropped)
    }

    /// How many of the frames that were `delivered` to the node have not reached its ring.
    pub fn untaken(&self, delivered: u64) -> u64 {
        // Netback counts those that have, but starts again whenever the node's driver reconnects.
        let has_count = ["carrier", "carrier_up_count"]
            .iter()
            .all(|name| self.attribute(name).is_ok_and(|number| number == 1));
        let taken = self
            .attribute("statistics/tx_packets")
            .ok()
            .filter(|_| has_count);
        let dropped = self.attribute("statistics/tx_dropped").unwrap_or(0);
        dropped.max(delivered.saturating_sub(taken.unwrap_or(delivered)))
    }
}
