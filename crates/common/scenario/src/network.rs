//! The `[network]` and `[[switch]]` sections, and what the others add to the network.

use vtsim_plan::{Link, LinkSettings, MAX_SWITCHES, Network, Span, Vertex};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::links::{self, GivenAddress};
use crate::node_list::NodeList;
use crate::topology::Hosts;
use crate::vertices::find;
use crate::{
    interfaces, positive_duration, queue_keys, reachability, segments, settings, topology, wireless,
};

const DEFAULT_SAMPLE_PERIOD: Span = Span::from_millis(100);
const MAX_NAME_BYTES: usize = 255;

/// The network, with what the same sections say of the nodes.
pub struct Wiring<'a> {
    pub network: Network,
    pub arp: bool,
    /// The key, if it asks for static routes.
    pub static_routing: Option<Value<'a>>,
    pub addresses: Vec<GivenAddress<'a>>,
}

pub fn read<'a>(
    top: &Table<'a>,
    node_list: &NodeList,
    folder: &Folder,
    notes: &mut Vec<String>,
) -> Result<Wiring<'a>, Mistake> {
    let mut network = Network::of_nodes(&node_list.names, DEFAULT_SAMPLE_PERIOD);
    let mut defaults = LinkSettings::default();
    let (mut arp, mut static_routing) = (false, None);
    if let Some(section) = top.read("network", Value::table)? {
        let change = settings::read(&section, &["arp", "sample", "routing", "mtu"], folder)?;
        defaults = settings::apply(&defaults, &change, &section)?;
        arp = section.read("arp", Value::flag)?.unwrap_or(arp);
        if let Some(routing) = section.get("routing") {
            static_routing = routing.one_of(&[("none", None), ("static", Some(routing))])?;
        }
        network.sample_period = section
            .read("sample", positive_duration)?
            .unwrap_or(DEFAULT_SAMPLE_PERIOD);
    }
    let named = interfaces::add_named(&mut network, top, node_list)?;
    for section in top.sections("switch")? {
        add_switch(&mut network, &section)?;
    }
    let hosts = top.read("topology", |value| {
        topology::read(&value.table()?, folder, &defaults, &mut network, notes)
    })?;
    attach_nodes(&mut network, node_list, &hosts.unwrap_or_default())?;
    let addresses = links::add_all(&mut network, top, node_list, &defaults, folder)?;
    network.wireless = wireless::read(top, node_list, &defaults, folder, notes)?;

    let default_aqm = defaults.aqm;
    if network.links.is_empty() && network.wireless.is_none() {
        if let Some(switch) = top.sections("switch")?.first() {
            return Err(switch.mistake("no [[link]] leads to this switch".into()));
        }
        network.mesh = Some(defaults);
    }
    segments::find(&mut network, &named)?;
    queue_keys::check(top, &network, default_aqm)?;
    notes.extend(reachability::notes(&network));
    Ok(Wiring {
        network,
        arp,
        static_routing,
        addresses,
    })
}

fn add_switch(network: &mut Network, section: &Table) -> Result<(), Mistake> {
    section.allow(&["name"])?;
    let value = section.require("name")?;
    match value.text()?.trim() {
        "" => Err(value.wrong("is empty")),
        name if name.len() > MAX_NAME_BYTES => {
            Err(value.wrong(format!("is over {MAX_NAME_BYTES} bytes long")))
        }
        name if !network.named(name).is_empty() => Err(value.wrong("is taken")),
        _ if network.switch_names().len() >= MAX_SWITCHES => {
            Err(value.mistake(format!("there are over {MAX_SWITCHES} switches")))
        }
        name => {
            network.add_vertex(name);
            Ok(())
        }
    }
}

fn attach_nodes(network: &mut Network, node_list: &NodeList, hosts: &Hosts) -> Result<(), Mistake> {
    for (node, section) in (0..).map(Vertex).zip(&node_list.sections) {
        let is_switch = |vertex| network.interface_at(vertex).is_none();
        if let Some(switch) =
            section.read("attach", |value| find(network, value, "switch", is_switch))?
        {
            let directions = hosts
                .get(&switch)
                .cloned()
                .unwrap_or([LinkSettings::instant(), LinkSettings::instant()]);
            network.links.push(Link {
                between: [node, switch],
                is_attachment: true,
                directions: directions.map(Some),
            });
        }
    }
    Ok(())
}
