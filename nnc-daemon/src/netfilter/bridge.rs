//! The bridge that joins the interfaces of a run's nodes.

use std::fs::{self, File};

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use vtsim_netlink::{Netlink, open_tap};
use vtsim_plan::NodeId;

use super::vif::{Vif, write_setting};

const NAME: &str = "vtsim0";
/// Stands in for the port of a node that has closed its device. The bridge would otherwise drop
/// the frames for it before they were queued and counted.
const SPARE_PORT: &str = "vtsim0-spare";
/// So that none is dropped on its way into netback. Newer kernels take no more.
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

/// Keeps Dom0's own IPv6, if it has any, off an interface.
fn disable_ipv6(interface: &str) -> Result<()> {
    let path = format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6");
    if fs::exists(&path)? {
        write_setting(&path, "1")
    } else {
        Ok(())
    }
}

fn stop_flooding(port: &str) -> Result<()> {
    for kind in ["unicast", "multicast", "broadcast"] {
        write_setting(&format!("/sys/class/net/{port}/brport/{kind}_flood"), "0")?;
    }
    Ok(())
}

impl Bridge {
    pub fn create() -> Result<Self> {
        let netlink = Netlink::open()?;
        netlink
            .add_bridge(NAME)
            .context("cannot create the bridge")?;
        disable_ipv6(NAME)?;
        let set =
            |name, value| write_setting(&format!("/sys/class/net/{NAME}/bridge/{name}"), value);
        // Learnt addresses would otherwise age by Dom0's clock.
        set("ageing_time", "2000000000")?;
        set("group_fwd_mask", LINK_LOCAL_GROUPS)?;
        // A host's kernel may have no snooping to turn off.
        set("multicast_snooping", "0").ok();
        let index = if_nametoindex(NAME)?;
        let _spare_port = open_tap(SPARE_PORT).context("cannot create a TAP device")?;
        disable_ipv6(SPARE_PORT)?;
        netlink.add_port(index, if_nametoindex(SPARE_PORT)?, 1, PORT_MTU)?;
        stop_flooding(SPARE_PORT)?;
        Ok(Self {
            netlink,
            index,
            _spare_port,
        })
    }

    /// The bridge is down while nodes boot, or it would copy their announcements to every other
    /// node, only for the daemon to drop them.
    pub fn start_forwarding(&self) -> Result<()> {
        self.netlink
            .set_up(self.index)
            .context("cannot bring the bridge up")
    }

    /// The bridge sends frames only to an `eth0`.
    pub fn attach(&self, vif: &Vif, node: NodeId, number: u8) -> Result<()> {
        disable_ipv6(&vif.name)?;
        self.netlink
            .add_port(self.index, vif.index, PORT_QUEUE_FRAMES, PORT_MTU)
            .with_context(|| format!("cannot add {} to the bridge", vif.name))?;
        if number > 0 {
            return stop_flooding(&vif.name);
        }
        self.netlink.pin_address(vif.index, node.mac().0)?;
        write_setting(
            &format!("/sys/class/net/{}/brport/backup_port", vif.name),
            SPARE_PORT,
        )
    }
}

pub fn remove() -> Result<()> {
    if let Ok(index) = if_nametoindex(NAME) {
        Netlink::open()?
            .delete(index)
            .context("cannot remove the bridge")?;
    }
    Ok(())
}
