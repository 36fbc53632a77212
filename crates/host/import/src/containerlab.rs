//! A containerlab topology. A `linux` node keeps its image, a bridge becomes a switch, and a node
//! of any other kind becomes a plain one, so that the wiring stays whole.
//!
//! | module | has |
//! |---|---|
//! | `layers` | A node's keys, with what it inherits from its group, its kind and the defaults. |
//! | `nodes` | A `linux` node's software. |
//! | `management` | The network that every `eth0` is on. |
//! | `links` | The links, in the brief and the extended form. |

mod layers;
mod links;
mod management;
mod nodes;

use std::collections::BTreeMap;

use crate::container;
use crate::draft::{Draft, Node, Switch, check_node_count};
use crate::input::Input;
use crate::names::Names;
use crate::place::{Place, Result};
use crate::variables::{Dialect, Expander, Scope};
use crate::yaml::{Fields, Value};
use layers::Inherited;
use links::Owner;
use management::Management;

/// Whether it has `topology:` and a line that is an action of Go's templates, which is not YAML.
pub fn is_template(text: &str) -> bool {
    let is_action = |line: &str| {
        let action = line
            .trim_start()
            .strip_prefix("{{")
            .map(|rest| rest.trim_start_matches(['-', ' ']));
        action.is_some_and(|action| {
            ["range", "if", "$"]
                .iter()
                .any(|start| action.starts_with(start))
        })
    };
    text.lines().any(|line| line.starts_with("topology:")) && text.lines().any(is_action)
}

pub fn read(document: &Value, environment: &Scope, input: &Input) -> Result<Draft> {
    let mut document = document.clone();
    Expander {
        scopes: &[environment],
        dialect: Dialect::Containerlab,
        input,
    }
    .expand_tree(&mut document)?;
    let start = Place::new(&document.place.source, 1);
    let mut draft = Draft::new("the containerlab topology", &start, container::LATENCY);
    draft.remarks.push(container::REMARK.into());

    let mut top = Fields::of(&document)?;
    let lab = top.take_text("name")?.unwrap_or_default();
    let mut management = Management::new(&mut top, lab, &start)?;
    let mut topology = top.take_fields("topology")?;
    let inherited = Inherited::take(&mut topology);
    let (mut names, mut owners) = (Names::of_nodes(), BTreeMap::new());
    for (entry, count) in topology.take_entries("nodes")?.iter().zip(1..) {
        check_node_count(count, &entry.place)?;
        let mut layers = inherited.layers_of(entry, input)?;
        let name = names.claim(&entry.key, 1);
        let kind = &*layers.kind.to_ascii_lowercase();
        if matches!(kind, "bridge" | "ovs-bridge") {
            owners.insert(entry.key.as_str(), Owner::Switch(name.clone()));
            draft.switches.push(Switch {
                name,
                notes: layers.rest(),
            });
            continue;
        }
        let mut node = Node::new(name, 1);
        if node.name != entry.key {
            node.remarks.push(format!(
                "This is {}, whose name a node cannot have.",
                entry.key
            ));
        }
        let has_eth0 = management.attach(&mut node, entry, &mut layers)?;
        owners.insert(entry.key.as_str(), Owner::node(draft.nodes.len(), has_eth0));
        if kind == "linux" {
            let container = management.container_name(&entry.key);
            nodes::add_labels(&mut node, entry, &mut layers, [lab, &container])?;
            nodes::read(&mut node, entry, &mut layers, lab, environment, input)?;
        } else {
            let kind = if kind.is_empty() { "not given" } else { kind };
            node.notes.push(entry.place.note(format!("its kind is {kind}, and only linux is carried over; a plain node with its links stands in for it")));
        }
        node.notes.extend(layers.rest());
        draft.nodes.push(node);
    }
    if draft.nodes.is_empty() {
        return Err(start.error("the topology has no nodes, other than bridges"));
    }
    links::read(topology.take_items("links"), owners, &mut draft, &mut names)?;
    nodes::count_interfaces(&mut draft);
    management.finish(&mut draft, &mut names, input)?;
    draft.notes.extend(topology.rest());
    draft.notes.extend(top.rest());
    Ok(draft)
}
