//! The nodes of a scenario, and the names by which its other sections find them.

use std::collections::BTreeMap;

use vtsim_plan::{Group, Image, MAX_NODES, Node, NodeId, suggestion};

use crate::document::{Table, Value};
use crate::error::Mistake;

/// These limits are for all nodes together. The scheduler has room for 32,768 vCPUs, Dom0's among them.
const MAX_ALL_VCPUS: usize = 32_000;
const MAX_ALL_TEXT_MIB: usize = 32;

#[derive(Default)]
pub struct NodeList<'a> {
    /// These two are for each of the network's end points: a node, or a portal.
    pub names: Vec<String>,
    pub sections: Vec<Table<'a>>,
    pub nodes: Vec<Node>,
    pub groups: Vec<Group>,
    pub images: Vec<Image>,
    /// The place of each in `images`.
    image_places: BTreeMap<Image, usize>,
    /// By name in lower case, since host names ignore case.
    ids: BTreeMap<String, NodeId>,
    /// The place of each group that has a `count`, by its name in lower case.
    counted: BTreeMap<String, usize>,
    /// Of all nodes so far.
    vcpus: usize,
    /// Of all nodes' scripts and variables so far.
    text_bytes: usize,
}

impl NodeList<'_> {
    /// Whether the end points are nodes, and not portals.
    pub fn is_of_machines(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub fn group(&self, value: Value) -> Option<&[NodeId]> {
        self.group_called(&value.text().ok()?.to_lowercase())
    }

    fn group_called(&self, name: &str) -> Option<&[NodeId]> {
        Some(&self.groups[*self.counted.get(name)?].members)
    }

    /// The node of this name, or else the members of the group.
    pub fn called(&self, name: &str) -> Option<&[NodeId]> {
        let name = name.to_lowercase();
        let node = self.ids.get(&name).map(std::slice::from_ref);
        node.or(self.group_called(&name))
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
        let hint = suggestion(name, self.names.iter().map(String::as_str));
        value.mistake(format!("there is no node {name:?}{hint}"))
    }

    /// The node that `value` names, or else the members of the group that it names.
    pub fn members(&self, value: Value) -> Result<&[NodeId], Mistake> {
        let name = value.text()?;
        self.called(name).ok_or_else(|| self.unknown(value, name))
    }

    /// All the nodes that a name or a list of names stands for, in order and each once.
    pub fn union(&self, names: Value) -> Result<Vec<NodeId>, Mistake> {
        // A group that is named again and again is expanded only once.
        let mut lists = BTreeMap::new();
        for name in names.one_or_many()? {
            let members = self.members(name)?;
            lists.insert((members[0], members.len()), members);
        }
        let mut nodes = Vec::from_iter(lists.into_values().flatten().copied());
        nodes.sort_unstable();
        nodes.dedup();
        Ok(nodes)
    }

    /// With a `count`, each member's name has its number added.
    pub fn add_group(
        &mut self,
        mut group: Group,
        template: &Node,
        count: Option<usize>,
        name: Value,
    ) -> Result<(), Mistake> {
        for index in (1..).take(count.unwrap_or(1)) {
            let mut node = Node {
                index,
                ..template.clone()
            };
            if count.is_some() {
                node.name += &index.to_string();
                self.counted
                    .insert(group.name.to_lowercase(), self.groups.len());
            }
            group.members.push(self.add(node, group.vcpus, name)?);
        }
        self.groups.push(group);
        Ok(())
    }

    /// Returns its index in `images`. Nodes with the same software share one.
    pub fn add_image(&mut self, image: Image) -> usize {
        let place = self.image_places.entry(image);
        *place.or_insert_with_key(|image| {
            self.images.push(image.clone());
            self.images.len() - 1
        })
    }

    /// `value` is where the scenario gives the name.
    pub fn add_name(&mut self, name: &str, value: Value) -> Result<NodeId, Mistake> {
        check_host_name(name).map_err(|predicate| value.wrong(predicate))?;
        let id = u16::try_from(self.names.len())
            .ok()
            .map(NodeId)
            .filter(|id| id.index() < MAX_NODES);
        let id = id.ok_or_else(|| value.mistake(format!("there are over {MAX_NODES} nodes")))?;
        if self.ids.insert(name.to_lowercase(), id).is_some() {
            return Err(value.mistake(format!("there are two nodes named {name:?}")));
        }
        self.names.push(name.into());
        Ok(id)
    }

    fn add(&mut self, node: Node, vcpus: u8, name: Value) -> Result<NodeId, Mistake> {
        let id = self.add_name(&node.name, name)?;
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
        self.vcpus += usize::from(vcpus);
        if self.vcpus > MAX_ALL_VCPUS {
            return Err(name.mistake(format!("the nodes have over {MAX_ALL_VCPUS} vCPUs in all")));
        } else if self.text_bytes > MAX_ALL_TEXT_MIB << 20 {
            return Err(name.mistake(format!(
                "the nodes' scripts and variables come to over {MAX_ALL_TEXT_MIB} MiB; put them in files"
            )));
        }
        self.nodes.push(node);
        Ok(id)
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
