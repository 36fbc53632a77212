//! The networks that each service is on, and its names there.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::container::hosts::{self, add_alias};
use crate::container::networks::{self, Attachment, MAX_NETWORKS, Network};
use crate::container::resources;
use crate::draft::{Draft, MAX_INTERFACES, Node};
use crate::input::Input;
use crate::names::Names;
use crate::place::{Place, Result};
use crate::shell::quote;
use crate::yaml::{Fields, Value};

const MAX_SUBNETS: usize = 16;
const DEFAULT: &str = "default";

pub struct Wiring<'a> {
    services: &'a [&'a Value],
    networks: Vec<Network>,
    /// For each service that has been read.
    attachments: Vec<Vec<Attachment>>,
    /// The further names that `links` give to services.
    link_aliases: Vec<(usize, &'a str, &'a Place)>,
}

impl<'a> Wiring<'a> {
    pub fn new(defined: &[Value], services: &'a [&'a Value]) -> Result<Self> {
        if let Some(extra) = defined.get(MAX_NETWORKS) {
            return Err(extra
                .place
                .error(format!("there are over {MAX_NETWORKS} networks")));
        }
        let mut networks = defined
            .iter()
            .map(read_network)
            .collect::<Result<Vec<_>>>()?;
        if !networks.iter().any(|network| network.name == DEFAULT) {
            networks.push(Network::new(DEFAULT, &services[0].place));
        }
        Ok(Self {
            services,
            networks,
            attachments: Vec::new(),
            link_aliases: Vec::new(),
        })
    }

    /// The services must come in their order.
    pub fn read(
        &mut self,
        node: &mut Node,
        service: &'a Value,
        fields: &mut Fields<'a>,
    ) -> Result<()> {
        let mut aliases = Vec::new();
        add_alias(node, &mut aliases, &service.key, &service.place);
        if let Some(name) = fields.take("container_name") {
            add_alias(node, &mut aliases, name.text()?, &name.place);
        }
        if let Some(name) = fields
            .take("hostname")
            .filter(|name| name.as_text() != Some(""))
        {
            add_alias(node, &mut aliases, name.text()?, &name.place);
            hosts::set_hostname(node, name)?;
        }
        // Nodes reach all of each other's ports anyway.
        fields.take("expose");
        let mut own = self.attach(node, service, fields)?;
        for attachment in &mut own {
            attachment.aliases.extend(aliases.clone());
            if self.networks[attachment.network].has_ipv6 {
                resources::turn_on_ipv6(node);
            }
        }
        self.attachments.push(own);
        for link in fields.take_items("links") {
            let (name, alias) = link
                .text()?
                .split_once(':')
                .unwrap_or((link.text()?, link.text()?));
            match self.services.iter().position(|other| other.key == name) {
                Some(other) => self.link_aliases.push((other, alias, &link.place)),
                None => node.notes.push(link.note(format!(
                    "has {name}, which does not start, so it is left out"
                ))),
            }
        }
        add_extra_hosts(node, fields)
    }

    fn attach(
        &self,
        node: &mut Node,
        service: &Value,
        fields: &mut Fields,
    ) -> Result<Vec<Attachment>> {
        let mut entries = fields.take_entries("networks")?;
        let mut is_borrowed = false;
        if let Some(mode) = fields.take("network_mode").or(fields.take("net")) {
            match mode.text()?.split_once(':').unwrap_or((mode.text()?, "")) {
                ("none", _) => return Ok(Vec::new()),
                ("bridge" | "default" | "", _) => {}
                ("service" | "container", name) => {
                    let other = self.services.iter().find(|other| other.key == name);
                    entries = other.and_then(|other| other.get("networks")).map_or(Ok(&[][..]), Value::entries)?;
                    is_borrowed = true;
                    node.notes.push(mode.note(format!("is left out: the node is on the networks of {name}, but has its own addresses and localhost")));
                }
                (other, _) => node.notes.push(mode.note(format!("{other} is left out: the node is on the default network, and its localhost is its own"))),
            }
        }
        if entries.is_empty() {
            return Ok(vec![Attachment::new(
                self.find(DEFAULT, &service.place)?,
                &service.place,
            )]);
        } else if let Some(extra) = entries.get(MAX_INTERFACES) {
            return Err(extra.place.error(format!(
                "{} is on over {MAX_INTERFACES} networks",
                service.key
            )));
        }
        let mut own = Vec::new();
        for entry in entries {
            let mut attachment =
                Attachment::new(self.find(&entry.key, &entry.place)?, &entry.place);
            let mut settings = Fields::with_prefix(
                Some(entry).filter(|_| !is_borrowed),
                format!("networks.{}.", entry.key),
            )?;
            attachment.fix(settings.take("ipv4_address"))?;
            attachment.fix(settings.take("ipv6_address"))?;
            if node.count > 1 && !attachment.fixed.is_empty() {
                node.notes.push(
                    entry
                        .place
                        .note("only the first replica has the fixed address"),
                );
            }
            for alias in settings.take_items("aliases") {
                add_alias(node, &mut attachment.aliases, alias.text()?, &alias.place);
            }
            node.notes.extend(settings.rest());
            own.push(attachment);
        }
        // Docker numbers the interfaces by their networks' names.
        own.sort_by_key(|attachment| &self.networks[attachment.network].name);
        Ok(own)
    }

    fn find(&self, name: &str, place: &Place) -> Result<usize> {
        let position = self
            .networks
            .iter()
            .position(|network| network.name == name);
        position.ok_or_else(|| {
            place.error(format!(
                "the network {name} is not defined under the top level's `networks`"
            ))
        })
    }

    /// Adds the switches, links and names. Returns each node's attachments.
    pub fn finish(
        mut self,
        draft: &mut Draft,
        names: &mut Names,
        input: &Input,
    ) -> Result<Vec<Vec<Attachment>>> {
        for (service, alias, place) in self.link_aliases {
            for attachment in &mut self.attachments[service] {
                add_alias(
                    &mut draft.nodes[service],
                    &mut attachment.aliases,
                    alias,
                    place,
                );
            }
        }
        let used: BTreeSet<usize> = self
            .attachments
            .iter()
            .flatten()
            .map(|attachment| attachment.network)
            .collect();
        let is_plain = |own: &Vec<Attachment>| matches!(&own[..], [only] if only.fixed.is_empty());
        let has_subnets = used
            .iter()
            .any(|&index| !self.networks[index].subnets.is_empty());
        if used.len() == 1 && !has_subnets && self.attachments.iter().all(is_plain) {
            // A scenario with no links joins every pair.
            draft.notes.extend(
                used.iter()
                    .flat_map(|&index| self.networks[index].notes.clone()),
            );
        } else {
            if used.is_empty() && draft.nodes.iter().map(|node| node.count).sum::<usize>() > 1 {
                draft.notes.push(self.services[0].place.note("network_mode none is left out: in a scenario with no links, all nodes are joined"));
            }
            networks::connect(draft, names, self.networks, &mut self.attachments)?;
        }
        for (node, own) in draft.nodes.iter_mut().zip(&self.attachments) {
            if own.len() > 1 && !own[0].addresses.is_empty() {
                resources::forward_ipv4(node);
            }
        }
        hosts::name_peers(&mut draft.nodes, &self.attachments, input)?;
        Ok(self.attachments)
    }
}

fn read_network(definition: &Value) -> Result<Network> {
    let mut network = Network::new(&definition.key, &definition.place);
    let prefix = format!("networks.{}.", definition.key);
    let mut fields = Fields::with_prefix(Some(definition), prefix.clone())?;
    network.has_ipv6 = fields.take_flag("enable_ipv6")?.unwrap_or(false);
    // Every network here is internal, and has only the scenario's nodes on it.
    for key in ["name", "internal", "attachable"] {
        fields.take(key);
    }
    fields.accept("driver", &["bridge", "overlay"]);
    fields.accept("external", &["false"]);
    if let Some(external) = fields.take("external") {
        network.notes.push(external.place.note(format!(
            "the external network {} has only this file's services on it",
            definition.key
        )));
    }
    let mut ipam = fields.take_fields("ipam")?;
    ipam.accept("driver", &["default"]);
    let entries = ipam.take_items("config");
    if let Some(extra) = entries.get(MAX_SUBNETS) {
        return Err(extra
            .place
            .error(format!("{} has over {MAX_SUBNETS} subnets", definition.key)));
    }
    for entry in entries {
        let mut config = Fields::with_prefix(Some(entry), format!("{prefix}ipam.config."))?;
        if let Some(subnet) = config.take("subnet") {
            network.subnets.push(networks::subnet(subnet)?.trunc());
        }
        if let Some(gateway) = config.take("gateway") {
            network.reserved.push(networks::address(gateway)?);
            network.notes.push(gateway.note(format!(
                "{} is left out: it stands for the host",
                gateway.text()?
            )));
        }
        network.notes.extend(config.rest());
    }
    network.notes.extend(ipam.rest());
    network.notes.extend(fields.rest());
    Ok(network)
}

fn add_extra_hosts(node: &mut Node, fields: &mut Fields) -> Result<()> {
    let mut hosts = Vec::new();
    for entry in fields.take_items("extra_hosts") {
        if !entry.is_map() {
            let text = entry.text()?;
            let pair = text.split_once('=').or(text.split_once(':'));
            hosts.push((
                pair.ok_or_else(|| entry.wrong(format!("must have NAME:ADDRESS, not {text:?}")))?,
                &entry.place,
            ));
        }
        for address in entry.children().iter().flat_map(Value::items) {
            hosts.push(((&address.key, address.text()?), &address.place));
        }
    }
    for ((name, address), place) in hosts {
        match address.trim().trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) => node.setup.push(format!("echo {} >>/etc/hosts", quote(&format!("{address} {}", name.trim())))),
            Err(_) => node.notes.push(place.note(format!("the extra host {name} is left out: {address:?} is no address that a node could reach"))),
        }
    }
    Ok(())
}
