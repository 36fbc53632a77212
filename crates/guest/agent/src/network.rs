//! Gives the node its name, its addresses and its view of the other nodes.

use std::fmt::Write;
use std::fs;
use std::net::IpAddr;

use anyhow::{Context, Result};
use nix::net::if_::if_nametoindex;
use nix::unistd::sethostname;
use vtsim_netlink::Netlink;
use vtsim_plan::{IPV4_PREFIX_LEN, IPV6_PREFIX_LEN, NodeId};
use vtsim_protocol::agent::Setup;

use crate::ffi;

const INTERFACE: &str = "eth0";

/// ETHTOOL_STSO, SGSO, SGRO and STXCSUM. With these off, every frame is as it would be on a wire.
const OFFLOADS: [u32; 4] = [0x1f, 0x24, 0x2c, 0x17];

/// Under /proc/sys/net. The node sends nothing of its own accord after time 0.
const SETTINGS: [(&str, &str); 4] = [
    ("ipv6/conf/eth0/accept_dad", "0"),
    ("ipv6/conf/eth0/router_solicitations", "0"),
    ("ipv6/conf/eth0/mldv2_unsolicited_report_interval", "10"),
    ("ipv4/ping_group_range", "0 2147483647"),
];

pub fn configure(setup: &Setup) -> Result<()> {
    sethostname(&setup.names[setup.id.index()])?;
    // The scenario's own lines, if it brought any, come after ours.
    let brought = fs::read_to_string("/etc/hosts").unwrap_or_default();
    fs::remove_file("/etc/hosts").ok();
    fs::write("/etc/hosts", hosts(&setup.names)? + &brought)?;
    for (name, value) in SETTINGS {
        fs::write(format!("/proc/sys/net/{name}"), value).context(name)?;
    }
    for command in OFFLOADS {
        ffi::ethtool_turn_off(INTERFACE, command).context("cannot turn off an offload")?;
    }

    let netlink = Netlink::open()?;
    let index = if_nametoindex(INTERFACE)?;
    netlink.set_up(if_nametoindex("lo")?)?;
    netlink.set_up(index)?;
    netlink.add_address(index, setup.id.ipv4().into(), IPV4_PREFIX_LEN)?;
    netlink.add_address(index, setup.id.ipv6().into(), IPV6_PREFIX_LEN)?;
    if !setup.arp {
        let ids = (0..).map(NodeId).take(setup.names.len());
        let entries = |other: NodeId| {
            [IpAddr::from(other.ipv4()), other.ipv6().into()]
                .map(|address| (address, other.mac().0))
        };
        netlink.add_neighbours(
            index,
            &ids.filter(|&id| id != setup.id)
                .flat_map(entries)
                .collect::<Vec<_>>(),
        )?;
    }
    Ok(())
}

fn hosts(names: &[String]) -> Result<String> {
    let mut text = String::from("127.0.0.1 localhost\n::1 localhost\n");
    for (id, name) in (0..).map(NodeId).zip(names) {
        writeln!(text, "{} {name}\n{} {name}", id.ipv4(), id.ipv6())?;
    }
    Ok(text)
}
