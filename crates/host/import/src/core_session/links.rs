//! A session's links, with their interfaces and addresses. CORE 6 and older spell the names out,
//! as in `node_one` and `interface_one`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use super::effects::{Air, Effects};
use crate::draft::{Draft, End, Link, MAX_INTERFACES, check_link_count};
use crate::names::Names;
use crate::place::{Note, Result};
use crate::xml::Element;

/// For each end, the names of the attribute with its node and of the element with its interface.
const SPELLINGS: [[(&str, &str); 2]; 2] = [
    [("node1", "iface1"), ("node_one", "interface_one")],
    [("node2", "iface2"), ("node_two", "interface_two")],
];

/// What an id in a link stands for.
pub enum Owner {
    Switch {
        name: String,
        /// Only for a wireless network.
        air: Option<Air>,
    },
    Node {
        /// Of the draft's nodes.
        index: usize,
        names: Names,
        /// The ids of its interfaces that are on a link.
        linked: BTreeSet<u32>,
    },
}

impl Owner {
    pub fn node(index: usize) -> Self {
        Self::Node {
            index,
            names: Names::of_interfaces(),
            linked: BTreeSet::new(),
        }
    }
}

/// One end, as the XML has it.
struct Side<'a> {
    id: &'a str,
    /// With its id. A switch has none, whatever the XML says.
    interface: Option<(u32, &'a Element)>,
    air: Option<Air>,
}

pub fn read(root: &Element, mut owners: BTreeMap<&str, Owner>, draft: &mut Draft) -> Result<()> {
    // For the two ends of each link in their order, its index in the draft.
    let mut known = BTreeMap::new();
    let mut first_mac = None;
    for (element, count) in root.listed("links").zip(1..) {
        check_link_count(count, &element.place)?;
        let sides = [side(element, 0, &owners)?, side(element, 1, &owners)?];
        let [first, second] = sides
            .each_ref()
            .map(|side| (side.id, side.interface.map(|(id, _)| id)));
        let (options, mut notes) = (element.child("options"), Vec::new());
        let effects = options.map_or(Ok(Effects::default()), |options| {
            Effects::of_link(options, &mut notes)
        })?;
        let is_one_way = options.and_then(|options| options.get("unidirectional")) == Some("1");
        let mut settings = |effects: Effects| effects.settings(&element.place, &mut notes);

        // The other direction of a one-way link comes as a second link.
        if let Some(&index) = known
            .get(&(second, first))
            .or(known.get(&(first, second)))
            .filter(|_| is_one_way)
        {
            let link: &mut Link = &mut draft.links[index];
            link.forward.append(&mut link.settings);
            link.reverse = settings(effects);
            link.notes.extend(notes);
            continue;
        }
        let is_repeated =
            known.contains_key(&(first, second)) || known.contains_key(&(second, first));
        if is_repeated || first == second {
            draft.notes.push(
                element
                    .place
                    .note("the link is left out: its ends are joined already"),
            );
            continue;
        }
        // An older CORE repeats a wireless network's effects in each of its links.
        let airs = sides.each_ref().map(|side| {
            side.air.map(
                |air| match air.is_configured || effects == Effects::default() {
                    true => air.effects,
                    false => effects,
                },
            )
        });
        let [forward, reverse] = match (airs[0], airs[1]) {
            (None, Some(air)) => air.halves().map(&mut settings),
            (Some(air), _) => {
                let [towards, away] = air.halves().map(&mut settings);
                [away, towards]
            }
            (None, None) if is_one_way => [settings(effects), Vec::new()],
            (None, None) => [effects; 2].map(&mut settings),
        };
        let is_wireless = sides.iter().any(|side| side.air.is_some());
        let mut interfaces = sides.iter().filter_map(|side| side.interface);
        first_mac = first_mac.or(interfaces.find(|(_, interface)| interface.get("mac").is_some()));
        let [first_end, second_end] =
            sides.map(|side| end(side, is_wireless, &mut owners, draft, &mut notes));
        let link = Link {
            notes,
            ..Link::new([first_end?, second_end?])
        };
        known.insert((first, second), draft.links.len());
        draft.links.push(match forward == reverse {
            true => Link {
                settings: forward,
                ..link
            },
            false => Link {
                forward,
                reverse,
                ..link
            },
        });
    }
    draft.notes.extend(first_mac.map(|(_, interface)| {
        interface
            .place
            .note("the interfaces' MAC addresses are left out: vtsim chooses them")
    }));
    if draft.links.is_empty() && draft.nodes.len() > 1 {
        draft
            .notes
            .push(root.place.note(
                "the session has no links, and in a scenario with none all nodes are joined",
            ));
    }
    Ok(())
}

fn side<'a>(link: &'a Element, index: usize, owners: &BTreeMap<&str, Owner>) -> Result<Side<'a>> {
    let [new, old] = SPELLINGS[index];
    let id = link.get(old.0).map_or_else(|| link.require(new.0), Ok)?;
    match owners.get(id) {
        None => Err(link
            .place
            .error(format!("no device or network has the id {id}"))),
        Some(&Owner::Switch { air, .. }) => Ok(Side {
            id,
            interface: None,
            air,
        }),
        Some(Owner::Node { .. }) => {
            let element = link.child(new.1).or(link.child(old.1));
            let element = element.ok_or_else(|| {
                link.place
                    .error(format!("the link has no <{}> for the device {id}", new.1))
            })?;
            let number = element.parse("id", "a whole number")?.unwrap_or(0);
            Ok(Side {
                id,
                interface: Some((number, element)),
                air: None,
            })
        }
    }
}

fn end(
    side: Side,
    is_wireless: bool,
    owners: &mut BTreeMap<&str, Owner>,
    draft: &mut Draft,
    notes: &mut Vec<Note>,
) -> Result<End> {
    let (index, names, linked, number, element) = match (owners.get_mut(side.id), side.interface) {
        (
            Some(Owner::Node {
                index,
                names,
                linked,
            }),
            Some((number, element)),
        ) => (*index, names, linked, number, element),
        (Some(Owner::Switch { name, .. }), _) => return Ok(End::Switch(name.clone())),
        _ => unreachable!("`side` has found the owner, and a device's interface"),
    };
    let node = &mut draft.nodes[index];
    if !linked.insert(number) {
        return Err(element.place.error(format!(
            "interface {number} of {} is on two links",
            node.name
        )));
    } else if linked.len() + usize::from(!linked.contains(&0)) > MAX_INTERFACES {
        return Err(element.place.error(format!(
            "{} has over {} interfaces besides eth0",
            node.name,
            MAX_INTERFACES - 1
        )));
    }
    let wanted = element
        .get("name")
        .map_or(format!("eth{number}"), String::from);
    let name = names.claim(&wanted, 1);
    if name != wanted {
        node.notes.push(
            element
                .place
                .note(format!("the interface {wanted} is called {name}")),
        );
    }
    if let Some(mtu) = element
        .get("mtu")
        .filter(|mtu| !["0", "1500"].contains(mtu))
    {
        notes.push(element.place.note(format!(
            "the mtu of {mtu} is left out; give the [[link]] one"
        )));
    }
    let mut addresses = Vec::new();
    for (key, usual_length) in [("ip4", 24), ("ip6", 64)] {
        let Some(host) = element.parse::<IpAddr>(key, "an IP address")? else {
            continue;
        };
        let length = element
            .parse(&format!("{key}_mask"), "a prefix length")?
            .unwrap_or(usual_length);
        let mut address = IpNet::new(host, length).map_err(|_| {
            element
                .place
                .error(format!("{host} cannot have a prefix of {length} bits"))
        })?;
        // CORE leaves it to a routing daemon to find the neighbours of a radio.
        if is_wireless && length == address.max_prefix_len() {
            address = IpNet::new(host, usual_length).unwrap_or(address);
            notes.push(element.place.note(format!(
                "{host}/{length} becomes {address}, so that it reaches its neighbours"
            )));
        }
        addresses.push(address);
    }
    Ok(End::Interface {
        node: node.name.clone(),
        name,
        addresses,
    })
}
