//! A CORE session's XML. Devices become nodes, and networks become switches.
//!
//! | module | has |
//! |---|---|
//! | `links` | The links, with their interfaces and addresses. |
//! | `effects` | A link's delay, rate, loss and the like. |
//! | `radios` | A wireless network's range and movement. |
//! | `services` | Forwarding, default routes, the user's scripts, and static routes for routing daemons. |

mod effects;
mod links;
mod radios;
mod services;

use std::collections::BTreeMap;

use crate::container::image;
use crate::draft::{Draft, Node, Switch, check_node_count};
use crate::input::Input;
use crate::names::Names;
use crate::place::{Note, Result};
use crate::shell::BIN;
use crate::xml::Element;
use crate::yaml::{Content, Value};
use effects::Air;
use links::Owner;

/// For links with no delay, since a latency of 0 is not exact.
const LATENCY: &str = "10us";
const MAX_NETWORKS: usize = 1000;
/// The parts that are read, and those that only the drawing or CORE's editor needs.
const KNOWN_PARTS: [&str; 10] = [
    "networks",
    "devices",
    "links",
    "mobility_configurations",
    "service_configurations",
    "configservice_configurations",
    "session_options",
    "session_origin",
    "session_metadata",
    "default_services",
];

pub fn is_imn(text: &str) -> bool {
    let first = text.lines().find(|line| !line.trim().is_empty());
    first.is_some_and(|line| line.starts_with("node n") && line.trim_end().ends_with('{'))
}

pub fn read(root: &Element) -> Result<Draft> {
    if !root.name.eq_ignore_ascii_case("scenario") {
        return Err(root.place.error(format!(
            "this XML is not a CORE session: its root is <{}>, not <scenario>",
            root.name
        )));
    } else if root.listed("devices").next().is_none() {
        return Err(root.place.error(
            "the session has no <devices>; if an old CORE wrote it, save it again with a newer one",
        ));
    }
    let mut draft = Draft::new("the CORE session", &root.place, LATENCY);
    let (mut names, mut owners) = (Names::of_nodes(), BTreeMap::new());
    let mut wireless = Vec::new();
    let devices = root.listed("devices").map(|device| (device, true));
    for (element, is_device) in
        devices.chain(root.listed("networks").map(|network| (network, false)))
    {
        let id = element.require("id")?;
        let wanted = element.get("name").unwrap_or(id);
        let name = names.claim(wanted, 1);
        let owner = match is_device {
            true => add_device(&mut draft, element, name, wanted)?,
            false => add_network(&mut draft, element, name, root, &mut wireless)?,
        };
        if owners.insert(id, owner).is_some() {
            return Err(element.place.error(format!("the id {id} is used twice")));
        }
    }
    links::read(root, owners, &mut draft)?;
    services::read(root, &mut draft)?;
    radios::read(root, &wireless, &mut draft, &Input::default())?;
    draft.notes.extend(unread_parts(root));
    Ok(draft)
}

fn add_device(draft: &mut Draft, device: &Element, name: String, wanted: &str) -> Result<Owner> {
    check_node_count(draft.nodes.len() + 1, &device.place)?;
    let mut node = Node::new(name, 1);
    if node.name != wanted {
        node.remarks.push(format!(
            "This is {wanted}, whose name this node cannot have."
        ));
    }
    match (device.get("class"), device.get("image")) {
        (Some("docker" | "podman"), Some(name)) => {
            image::set(
                &mut node,
                &Value::new("image", Content::Text(name.into()), &device.place),
            )?;
            node.remarks.push(
                "CORE does not run an image's entry point, so the service only waits.".into(),
            );
            node.services.push(format!("exec {BIN}/sleep 3650d"));
        }
        (_, Some(name)) => node.notes.push(
            device
                .place
                .note(format!("the image {name} is left out: it is not Docker's")),
        ),
        (_, None) => {}
    }
    for key in ["compose", "server"]
        .into_iter()
        .filter(|key| device.get(key).is_some())
    {
        node.notes
            .push(device.place.note(format!("its {key} is left out")));
    }
    let is_unread =
        |part: &&Element| !["position", "services", "configservices"].contains(&part.name.as_str());
    node.notes
        .extend(device.children.iter().filter(is_unread).map(left_out));
    draft.nodes.push(node);
    Ok(Owner::node(draft.nodes.len() - 1))
}

/// A wireless one also goes into `wireless`.
fn add_network<'a>(
    draft: &mut Draft,
    network: &'a Element,
    name: String,
    root: &'a Element,
    wireless: &mut Vec<radios::Network<'a>>,
) -> Result<Owner> {
    if draft.switches.len() == MAX_NETWORKS {
        return Err(network
            .place
            .error(format!("there are over {MAX_NETWORKS} networks")));
    }
    let kind = network.get("type").unwrap_or("SWITCH").to_ascii_uppercase();
    let mut air = Air::of_type(&kind);
    let change = match kind.as_str() {
        "HUB" => Some("the hub becomes a switch, so a node sees only its own frames".into()),
        _ if kind == "SWITCH" || air.is_some() => None,
        _ => Some(format!(
            "this {kind} becomes a switch that leads no further: a link cannot leave the scenario"
        )),
    };
    let mut notes = Vec::from_iter(change.map(|text| network.place.note(text)));
    let mut script = None;
    let is_own = |configuration: &&Element| configuration.get("node") == network.get("id");
    for configuration in root.listed("mobility_configurations").filter(is_own) {
        match (configuration.get("model"), &mut air) {
            (Some("basic_range"), Some(air)) => air.configure(configuration)?,
            (Some("ns2script"), Some(_)) => script = Some(configuration),
            (model, _) => notes.push(configuration.place.note(format!(
                "its {} movement is left out",
                model.unwrap_or_default()
            ))),
        }
    }
    if let Some(model) = network.get("model").filter(|&model| model != "basic_range") {
        notes.push(network.place.note(format!("its model {model} is left out")));
    }
    for part in network
        .children
        .iter()
        .filter(|part| part.name != "position")
    {
        match &mut air {
            Some(air) if part.name == "wireless" => {
                air.configure(part)?;
                notes.push(
                    part.place
                        .note("the loss that grows with distance is left out"),
                );
            }
            _ => notes.push(left_out(part)),
        }
    }
    draft.switches.push(Switch {
        name: name.clone(),
        notes,
    });
    wireless.extend(air.map(|air| radios::Network {
        switch: name.clone(),
        element: network,
        air,
        script,
    }));
    Ok(Owner::Switch { name, air })
}

fn left_out(element: &Element) -> Note {
    element
        .place
        .note(format!("<{}> is left out", element.name))
}

fn unread_parts(root: &Element) -> Vec<Note> {
    let is_unread =
        |part: &&Element| !KNOWN_PARTS.contains(&part.name.as_str()) && !part.children.is_empty();
    let mut notes: Vec<Note> = root
        .children
        .iter()
        .filter(is_unread)
        .map(left_out)
        .collect();
    for option in root.listed("session_options") {
        // The others are about CORE's own daemon and displays.
        if let (Some(name), Some(value)) = (option.get("name"), option.get("value"))
            && (name.starts_with("controlnet") || name == "mtu" && value != "0")
        {
            notes.push(option.place.note(format!("the option {name} is left out")));
        }
    }
    notes
}
