//! Takes an interface down while its link is cut.
//!
//! Xen's driver has no way to lose its carrier, so the interface is set down. Unlike a lost carrier,
//! that makes Linux forget the routes through it. They are put back when the link heals.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use anyhow::Result;
use nix::net::if_::if_indextoname;
use vtsim_netlink::{Netlink, SavedRoute};

pub struct Links {
    netlink: Netlink,
    /// The kernel's index of each interface, by its number.
    indexes: Vec<u32>,
    /// The interfaces that a cut has taken down, with the routes that went with each.
    cut: BTreeMap<u32, Vec<SavedRoute>>,
}

impl Links {
    pub fn new(indexes: Vec<u32>) -> Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            indexes,
            cut: BTreeMap::new(),
        })
    }

    /// For a node that has an interface on a segment.
    pub fn expect_cuts() -> Result<()> {
        Ok(fs::write(
            "/proc/sys/net/ipv6/conf/all/keep_addr_on_down",
            "1",
        )?)
    }

    /// An interface that the node has itself set down, or moved elsewhere, is left alone.
    pub fn set(&mut self, number: u8, is_up: bool) -> Result<()> {
        match self.indexes.get(usize::from(number)) {
            Some(&index) if is_up => self.heal(index),
            Some(&index) if is_set_up(index) => self.cut(index)?,
            _ => {}
        }
        Ok(())
    }

    fn cut(&mut self, index: u32) -> Result<()> {
        let mut routes = self.netlink.static_routes()?;
        if self.netlink.set_down(index).is_ok() {
            let left: BTreeSet<_> = self.netlink.static_routes()?.into_iter().collect();
            routes.retain(|route| !left.contains(route));
            self.cut.insert(index, routes);
        }
        Ok(())
    }

    fn heal(&mut self, index: u32) {
        if let Some(routes) = self.cut.remove(&index)
            && self.netlink.set_up(index).is_ok()
        {
            for route in routes {
                // The node may have changed its addresses or routes meanwhile.
                self.netlink.restore_route(&route).ok();
            }
        }
    }
}

fn is_set_up(index: u32) -> bool {
    let flags = || {
        let name = if_indextoname(index).ok()?.into_string().ok()?;
        let text = fs::read_to_string(format!("/sys/class/net/{name}/flags")).ok()?;
        i32::from_str_radix(text.trim().strip_prefix("0x")?, 16).ok()
    };
    flags().is_some_and(|flags| flags & libc::IFF_UP != 0)
}
