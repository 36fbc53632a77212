//! The management network, which every node's `eth0` is on, and the names there.

use ipnet::IpNet;

use super::layers::Layers;
use crate::container::hosts::{self, add_alias};
use crate::container::networks::{self, Attachment, Network};
use crate::draft::{Draft, Node};
use crate::input::Input;
use crate::names::{Names, is_host_name};
use crate::place::{Place, Result};
use crate::yaml::{Fields, Value};

/// containerlab's own.
const DEFAULT_SUBNETS: [&str; 2] = ["172.20.20.0/24", "3fff:172:20:20::/64"];

pub struct Management {
    network: Network,
    /// What comes before a node's name in that of its container.
    prefix: String,
    /// For each node that has been attached.
    attachments: Vec<Vec<Attachment>>,
}

impl Management {
    pub fn new(top: &mut Fields, lab: &str, start: &Place) -> Result<Self> {
        let mut network = Network::new("mgmt", start);
        let settings = top.take("mgmt").map_or(&[][..], Value::items);
        let mut fields = Fields::with_prefix(settings.first(), "mgmt.".into())?;
        // It only names what Docker makes.
        fields.take("network");
        for key in ["ipv4-subnet", "ipv4_subnet", "ipv6-subnet", "ipv6_subnet"] {
            fields.accept(key, &["auto"]);
            if let Some(subnet) = fields.take(key) {
                network.subnets.push(networks::subnet(subnet)?.trunc());
                network.place = subnet.place.clone();
            }
        }
        network.notes = fields.rest();
        let further = settings.iter().skip(1);
        network.notes.extend(further.map(|other| {
            other
                .place
                .note("this management network is left out: all nodes are on the first")
        }));
        let prefix = match top.take_text("prefix")?.unwrap_or("clab") {
            "" => String::new(),
            "__lab-name" => format!("{lab}-"),
            prefix => format!("{prefix}-{lab}-"),
        };
        Ok(Self {
            network,
            prefix,
            attachments: Vec::new(),
        })
    }

    pub fn container_name(&self, node: &str) -> String {
        format!("{}{node}", self.prefix)
    }

    /// Returns whether the node's `eth0` is on the network. The nodes must come in their order.
    pub fn attach(&mut self, node: &mut Node, entry: &Value, layers: &mut Layers) -> Result<bool> {
        match layers.take("network-mode") {
            Some(mode) if mode.text()? == "none" => {
                self.attachments.push(Vec::new());
                return Ok(false);
            }
            Some(mode) if mode.text()? != "bridge" => {
                node.notes.push(mode.note(format!(
                    "{} is left out: the node has its own interfaces and localhost",
                    mode.text()?
                )));
            }
            _ => {}
        }
        let mut attachment = Attachment::new(0, &entry.place);
        attachment.fix(layers.take("mgmt-ipv4").or(layers.take("mgmt_ipv4")))?;
        attachment.fix(layers.take("mgmt-ipv6").or(layers.take("mgmt_ipv6")))?;
        add_alias(node, &mut attachment.aliases, &entry.key, &entry.place);
        for alias in layers.take_all_items("aliases") {
            add_alias(node, &mut attachment.aliases, alias.text()?, &alias.place);
        }
        self.attachments.push(vec![attachment]);
        Ok(true)
    }

    pub fn finish(mut self, draft: &mut Draft, names: &mut Names, input: &Input) -> Result<()> {
        let fixed = || {
            self.attachments
                .iter()
                .flatten()
                .flat_map(|attachment| &attachment.fixed)
        };
        for default in DEFAULT_SUBNETS
            .iter()
            .filter_map(|subnet| subnet.parse::<IpNet>().ok())
        {
            let is_given = self
                .network
                .subnets
                .iter()
                .any(|subnet| subnet.max_prefix_len() == default.max_prefix_len());
            if !is_given && fixed().any(|address| default.contains(address)) {
                self.network.subnets.push(default);
            }
        }
        networks::connect(draft, names, vec![self.network], &mut self.attachments)?;
        if is_host_name(&self.prefix) {
            // Gives every line of /etc/hosts its container's name too.
            let command = hosts::edit_hosts(&[format!("s/^[^ ]+ ([^ ]+).*/& {}\\1/", self.prefix)]);
            for node in draft.nodes.iter_mut().filter(|node| node.image.is_some()) {
                node.setup.insert(0, command.clone());
            }
        }
        hosts::name_peers(&mut draft.nodes, &self.attachments, input)
    }
}
