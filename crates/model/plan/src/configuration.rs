//! What a node's agent sets up after the boot and before time 0.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Configuration {
    /// By their numbers. Empty if there is only `eth0`, and it stays as it booted.
    pub interfaces: Vec<InterfaceSettings>,
    pub routes: Vec<Route>,
    /// The number of the one by which multicast and broadcast leave, if no route says otherwise.
    pub multicast_interface: u8,
    /// Each is a path under /proc/sys and its value, in the order in which they are written.
    pub sysctls: Vec<(String, String)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct InterfaceSettings {
    pub name: String,
    pub mtu: Option<u32>,
    pub addresses: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Route {
    pub to: IpNet,
    pub gateway: IpAddr,
    /// The number of the interface that it leaves by.
    pub interface: u8,
    /// The address to send from, if it is not that interface's.
    pub source: Option<IpAddr>,
}
