//! The nodes of a scenario, and the names by which its other sections find them.

use std::collections::BTreeMap;

use vtsim_plan::{Image, MAX_NODES, Node, NodeId, suggestion};

use crate::document::{Table, Value};
use crate::error::Mistake;

/// These limits are for all nodes together. The scheduler has room for 4,096 vCPUs, Dom0's among them.
const MAX_ALL_VCPUS: usize = 4000;
const MAX_ALL_TEXT_MIB: usize = 32;

#[derive(Default)]
pub struct NodeList<'a> {
    /// For each node, the section that it comes from.
    pub sections: Vec<Table<'a>>,
    pub nodes: Vec<Node>,
    pub images: Vec<Image>,
    /// By name in lower case, since host names ignore case.
    ids: BTreeMap<String, NodeId>,
    /// The nodes of each section that has a `count`, by its name in lower case.
    groups: BTreeMap<String, Vec<NodeId>>,
    /// Of all nodes so far.
    vcpus: usize,
    /// Of all nodes' scripts and variables so far.
    text_bytes: usize,
}

impl NodeList<'_> {
    /// Otherwise they stand for portals.
    pub fn is_of_machines(&self) -> bool {
        !self.images.is_empty()
    }

    pub fn group(&self, value: Value) -> Option<&[NodeId]> {
        self.groups
            .get(&value.text().ok()?.to_lowercase())
            .map(Vec::as_slice)
    }

    /// The node of this name, or else the members of the group.
    pub fn called(&self, name: &str) -> Option<&[NodeId]> {
        let name = name.to_lowercase();
        let node = self.ids.get(&name).map(std::slice::from_ref);
        node.or(self.groups.get(&name).map(Vec::as_slice))
    }

    fn id(&self, value: Value) -> Option<&NodeId> {
        self.ids.get(&value.text().ok()?.to_lowercase())
    }

    /// The node that `value` names.
    pub fn find(&self, value: Value) -> Result<NodeId, Mistake> {
        let name = value.text()?;
        self.id(value)
            .copied()
            .ok_or_else(|| self.unknown(value, name))
    }

    /// For a `value` that takes `name` for a node's.
    pub fn unknown(&self, value: Value, name: &str) -> Mistake {
        let hint = suggestion(name, self.nodes.iter().map(|node| node.name.as_str()));
        value.mistake(format!("there is no node {name:?}{hint}"))
    }

    /// The node that `value` names, or else the members of the group that it names.
    pub fn members(&self, value: Value) -> Result<&[NodeId], Mistake> {
        let name = value.text()?;
        self.called(name).ok_or_else(|| self.unknown(value, name))
    }

    pub fn add_group(&mut self, template: &Node, count: usize, name: Value) -> Result<(), Mistake> {
        let members = (0..).map(NodeId).skip(self.nodes.len()).take(count);
        self.groups
            .insert(template.name.to_lowercase(), members.collect());
        for index in (1..).take(count) {
            let member = Node {
                name: format!("{}{index}", template.name),
                index,
                ..template.clone()
            };
            self.add(member, name)?;
        }
        Ok(())
    }

    /// Returns its index in `images`. Nodes with the same software share one.
    pub fn add_image(&mut self, image: Image) -> usize {
        if let Some(index) = self.images.iter().position(|other| *other == image) {
            return index;
        }
        self.images.push(image);
        self.images.len() - 1
    }

    pub fn add(&mut self, node: Node, name: Value) -> Result<(), Mistake> {
        check_host_name(&node.name).map_err(|predicate| name.wrong(predicate))?;
        let id = u16::try_from(self.nodes.len())
            .ok()
            .filter(|&id| usize::from(id) < MAX_NODES);
        let id = id.ok_or_else(|| name.mistake(format!("there are over {MAX_NODES} nodes")))?;
        if self
            .ids
            .insert(node.name.to_lowercase(), NodeId(id))
            .is_some()
        {
            return Err(name.mistake(format!("there are two nodes named {:?}", node.name)));
        }
        let texts = node
            .run
            .iter()
            .chain(&node.setup)
            .chain(&node.services)
            .chain(
                node.configuration
                    .sysctls
                    .iter()
                    .flat_map(|(path, value)| [path, value]),
            )
            .chain(node.env.keys())
            .chain(node.env.values());
        self.text_bytes += texts.map(String::len).sum::<usize>();
        self.vcpus += usize::from(node.vcpus);
        if self.vcpus > MAX_ALL_VCPUS {
            return Err(name.mistake(format!("the nodes have over {MAX_ALL_VCPUS} vCPUs in all")));
        } else if self.text_bytes > MAX_ALL_TEXT_MIB << 20 {
            return Err(name.mistake(format!(
                "the nodes' scripts and variables come to over {MAX_ALL_TEXT_MIB} MiB; put them in files"
            )));
        }
        self.nodes.push(node);
        Ok(())
    }
}

fn check_host_name(name: &str) -> Result<(), &'static str> {
    if !is_plain_name(name) {
        Err("must be a host name: a letter, then letters, digits, - and _")
    } else if name.len() > 63 {
        Err("is longer than a host name's 63 characters")
    } else if name.eq_ignore_ascii_case("localhost") {
        Err("is what every node calls itself")
    } else {
        Ok(())
    }
}

/// Whether it is a letter, then letters, digits, `-` and `_`.
pub fn is_plain_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(is_allowed)
}
