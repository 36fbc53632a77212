//! The bridge that joins the nodes' interfaces, and the rules that queue whatever crosses it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::net::if_::if_nametoindex;
use vtsim_libxc::DomainId;
use vtsim_netlink::Netlink;
use vtsim_plan::{Mac, NodeId, Plan};

use crate::queue::QUEUES;

const NAME: &str = "vtsim0";
/// Frames wait here while a node is too busy to empty its receive ring.
const PORT_QUEUE_FRAMES: u32 = 100_000;

pub struct Bridge {
    netlink: Netlink,
    index: u32,
}

/// A node's interface in Dom0.
pub struct Vif {
    name: String,
    pub index: u32,
}

fn write(path: &str, value: &str) -> Result<()> {
    fs::write(path, value).with_context(|| format!("cannot write {path}"))
}

impl Bridge {
    pub fn create(plan: &Plan) -> Result<Self> {
        let netlink = Netlink::open()?;
        netlink
            .add_bridge(NAME)
            .context("cannot create the bridge")?;
        silence(NAME)?;
        // Learnt addresses would otherwise age by Dom0's clock.
        write(
            &format!("/sys/class/net/{NAME}/bridge/ageing_time"),
            "2000000000",
        )?;
        queue_frames(plan)?;
        Ok(Self {
            netlink,
            index: if_nametoindex(NAME)?,
        })
    }

    pub fn attach(&self, domain: DomainId, mac: Mac) -> Result<Vif> {
        let name = format!("vif{}.0", domain.0);
        let index = if_nametoindex(name.as_str()).with_context(|| format!("{name} is missing"))?;
        silence(&name)?;
        // Past this many needless notifications netback goes deaf for a while, and Dom0 would look
        // idle with a frame still unread.
        let backend = format!("/sys/bus/xen-backend/devices/vif-{}-0", domain.0);
        write(
            &format!("{backend}/xenbus/spurious_threshold"),
            &u32::MAX.to_string(),
        )?;
        self.netlink
            .add_port(self.index, index, mac.0, PORT_QUEUE_FRAMES)
            .with_context(|| format!("cannot add {name} to the bridge"))?;
        Ok(Vif { name, index })
    }
}

impl Vif {
    fn number(&self, attribute: &str) -> Result<u64> {
        let path = format!("/sys/class/net/{}/{attribute}", self.name);
        Ok(fs::read_to_string(&path).context(path)?.trim().parse()?)
    }

    pub fn is_forwarding(&self) -> Result<bool> {
        Ok(self.number("brport/state")? == 3)
    }

    /// Frames that were released to the node but found no room.
    pub fn dropped(&self) -> Result<u64> {
        self.number("statistics/tx_dropped")
    }
}

/// Keeps Dom0's own IPv6 off an interface.
fn silence(interface: &str) -> Result<()> {
    write(
        &format!("/proc/sys/net/ipv6/conf/{interface}/disable_ipv6"),
        "1",
    )
}

/// The node that a queued frame is addressed to, if its mark says so.
pub fn addressee(mark: u32) -> Option<NodeId> {
    mark.checked_sub(1)?.try_into().ok().map(NodeId)
}

/// A frame for a node's own address is queued as it comes in, so that it is seen even if that
/// node's port is down. Any other is queued once for each port that it is forwarded to.
fn queue_frames(plan: &Plan) -> Result<()> {
    let marks = plan
        .nodes_with_ids()
        .map(|(id, _)| format!("{} : {}", id.mac(), id.0 + 1));
    let marks = marks.collect::<Vec<_>>().join(", ");
    let queue = format!("queue num {}-{}", QUEUES.start(), QUEUES.end());
    let rules = format!(
        "add table bridge vtsim; flush table bridge vtsim; \
         add chain bridge vtsim addressed {{ type filter hook prerouting priority 0; }}; \
         add chain bridge vtsim flooded {{ type filter hook forward priority 0; }}; \
         add rule bridge vtsim addressed iifname \"vif*\" meta mark set ether daddr map {{ {marks} }} {queue}; \
         add rule bridge vtsim flooded iifname \"vif*\" meta mark 0 {queue}"
    );
    let output = Command::new("nft")
        .arg(rules)
        .output()
        .context("cannot run nft")?;
    ensure!(
        output.status.success(),
        "nft failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
