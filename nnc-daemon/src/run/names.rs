//! The tables of names that the nodes get. Each is written out once, however many nodes get it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use vtsim_plan::{Guest, IPV6_SYSCTL, Node, NodeId, PROJECT_VARIABLE};
use vtsim_protocol::daemon::Job;

/// The lines of /etc/hosts with which each node's name stands for the addresses of its `eth0`.
pub fn usual_hosts(guests: &[Guest]) -> String {
    hosts_lines(own_addresses(guests.iter().map(|guest| &guest.name)))
}

fn own_addresses<'a>(
    names: impl Iterator<Item = &'a String>,
) -> impl Iterator<Item = (IpAddr, &'a String)> {
    let addresses = |id: NodeId| [IpAddr::from(id.ipv4()), id.ipv6().into()];
    let nodes = (0..).map(NodeId).zip(names);
    nodes.flat_map(move |(id, name)| addresses(id).map(|address| (address, name)))
}

fn hosts_lines<'a>(hosts: impl Iterator<Item = (IpAddr, &'a String)>) -> String {
    let lines = hosts.map(|(address, name)| format!("{address} {name}\n"));
    lines.collect()
}

/// Whether it is an IPv6 address that vtsim gives of its own accord.
fn is_given(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(it) if it.segments()[..3] == NodeId(0).ipv6().segments()[..3])
}

#[derive(Default)]
pub struct Names {
    /// By whether they have the IPv6 addresses that nobody asked for.
    hosts: BTreeMap<bool, String>,
    /// By the project.
    aliases: BTreeMap<Option<String>, String>,
}

impl Names {
    /// None if they are the usual. In Docker, a name has an IPv6 address only if that was asked for.
    pub fn hosts(&mut self, job: &Job, node: &Node, is_container: bool) -> Option<String> {
        let switch = (IPV6_SYSCTL.replace('.', "/"), "0".into());
        let has_ipv6 = !is_container || node.configuration.sysctls.contains(&switch);
        if has_ipv6 && job.hosts.is_empty() {
            return None;
        }
        let write = || {
            let names = job.nodes.iter().map(|node| &node.name);
            let usual = own_addresses(names).filter(|_| job.hosts.is_empty());
            let others = job.hosts.iter().map(|(address, name)| (*address, name));
            let all = usual.chain(others);
            hosts_lines(all.filter(|&(address, _)| has_ipv6 || !is_given(address)))
        };
        Some(self.hosts.entry(has_ipv6).or_insert_with(write).clone())
    }

    /// For a container. A member also has its group's name. In a project, each node is
    /// `PROJECT-SERVICE-NUMBER` too.
    pub fn aliases(&mut self, job: &Job, node: &Node) -> String {
        let project = node.env.get(PROJECT_VARIABLE);
        let line = |Node { name, .. }: &Node| {
            let group = job.groups.get(name).unwrap_or(name);
            let number = name.strip_prefix(group).filter(|it| !it.is_empty());
            let number = number.unwrap_or("1");
            let container = project.map(|project| format!(" {project}-{group}-{number}"));
            format!("{name} {group}{}\n", container.unwrap_or_default())
        };
        let entry = self.aliases.entry(project.cloned());
        (entry.or_insert_with(|| job.nodes.iter().map(line).collect())).clone()
    }
}
