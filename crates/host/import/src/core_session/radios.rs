//! A wireless network in which range matters becomes `[wireless]`.
//!
//! CORE's radios never contend, so where all hear each other for good, a switch is the truer model.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use vtsim_formats::read_movement;

use super::effects::Air;
use crate::draft::{Draft, End, Radio, Wireless};
use crate::input::Input;
use crate::place::{Note, Result};
use crate::shell::BIN;
use crate::xml::Element;

/// Defines `route_as NODE ADDRESS`. Static routing knows only a radio's own address, so this routes
/// the one from CORE in the same way.
const ROUTE_AS: &str = r#"route_as() {
    set -- "$2" $(ip -o route get $(awk -v node=$1 '$2 == node { print $1; exit }' /etc/hosts))
    if [ "$3" = via ]; then ip route replace $1 via $4 dev $6 onlink; else ip route replace $1 via $2 dev $4 onlink; fi
}"#;

/// A wireless network, which so far is a switch in the draft.
pub struct Network<'a> {
    pub switch: String,
    pub element: &'a Element,
    pub air: Air,
    /// The configuration of the model `ns2script`.
    pub script: Option<&'a Element>,
}

/// A node on such a network.
struct Member<'a> {
    /// Of the draft's nodes and of its links.
    node: usize,
    link: usize,
    device: &'a Element,
    position: [f64; 2],
}

/// The draft must have its nodes, in the order of the devices, its links and its services.
pub fn read(root: &Element, networks: &[Network], draft: &mut Draft, input: &Input) -> Result<()> {
    let devices = Vec::from_iter(root.listed("devices"));
    for network in networks {
        let mut notes = Vec::new();
        let members = members(network, &devices, draft)?;
        let script = network
            .script
            .and_then(|script| find_script(script, &mut notes));
        let range = network.air.range;
        let is_far = |a: &Member, b: &Member| {
            (a.position[0] - b.position[0]).hypot(a.position[1] - b.position[1]) > range
        };
        let has_gap = |all: &[Member]| all.iter().any(|a| all.iter().any(|b| is_far(a, b)));
        let why_all_hear = match members {
            _ if range == 0.0 => "for range and movement, use [wireless]",
            Err(cause) => cause,
            Ok(members) if members.is_empty() || script.is_none() && !has_gap(&members) => {
                "so they are in CORE"
            }
            Ok(_) if draft.wireless.is_some() => "a scenario has only one [wireless]",
            Ok(members) => {
                make_radios(network, &members, script, notes, draft, input)?;
                continue;
            }
        };
        notes.push(network.element.place.note(format!(
            "the wireless network becomes a switch, on which all are in range and none move; {why_all_hear}"
        )));
        if let Some(switch) = draft
            .switches
            .iter_mut()
            .find(|it| it.name == network.switch)
        {
            switch.notes.extend(notes);
        }
    }
    Ok(())
}

/// The inner error says why they cannot be radios.
fn members<'a>(
    network: &Network,
    devices: &[&'a Element],
    draft: &Draft,
) -> Result<std::result::Result<Vec<Member<'a>>, &'static str>> {
    let is_air = |end: &End| matches!(end, End::Switch(name) if *name == network.switch);
    let mut members = Vec::new();
    for (link, ends) in draft.links.iter().map(|link| &link.ends).enumerate() {
        let name = match ends {
            _ if !ends.iter().any(is_air) => continue,
            [End::Interface { node, name, .. }, _] | [_, End::Interface { node, name, .. }]
                if name == "eth0" =>
            {
                node
            }
            _ => return Ok(Err("in [wireless], each radio must be a node's eth0")),
        };
        let node = draft
            .nodes
            .iter()
            .position(|it| it.name == *name)
            .unwrap_or_default();
        let axis = |axis: &str| match devices[node].child("position") {
            Some(position) => position.parse::<f64>(axis, "a number"),
            None => Ok(None),
        };
        let Some((x, y)) = axis("x")?.zip(axis("y")?) else {
            return Ok(Err("some have no position"));
        };
        members.push(Member {
            node,
            link,
            device: devices[node],
            position: [x, y],
        });
    }
    Ok(Ok(members))
}

fn setting<'a>(script: &'a Element, name: &str) -> Option<&'a str> {
    let mut settings = script.children.iter();
    settings
        .find(|it| it.get("name") == Some(name))?
        .get("value")
}

/// A session that has been copied still has the path on its first machine.
fn find_script(script: &Element, notes: &mut Vec<Note>) -> Option<PathBuf> {
    let written = setting(script, "file")?;
    let name = Path::new(written).file_name()?.to_str()?;
    let found = [written, name]
        .map(|it| script.place.resolve(it))
        .into_iter()
        .find(|it| it.is_file());
    if found.is_none() {
        let text = format!("the movement is left out: put {name} beside the session");
        notes.push(script.place.note(text));
    }
    found
}

/// By the id of each device that the script moves.
fn tracks(script: &Element, file: &Path, input: &Input) -> Result<BTreeMap<u32, u32>> {
    let movement = read_movement(&input.read_named(file, &script.place)?).map_err(|flaw| {
        (script.place).error(format!("{}:{}: {}", file.display(), flaw.line, flaw.cause))
    })?;
    let pair = |pair: &str| {
        let (track, id) = pair.split_once(':')?;
        Some((track.trim().parse().ok()?, id.trim().parse().ok()?))
    };
    let map = setting(script, "map").unwrap_or_default().split(',');
    let ids: BTreeMap<u32, u32> = map.filter_map(pair).collect();
    let with_id = |&track: &u32| (ids.get(&track).copied().unwrap_or(track), track);
    Ok(movement.tracks.keys().map(with_id).collect())
}

fn make_radios(
    network: &Network,
    members: &[Member],
    script: Option<PathBuf>,
    mut notes: Vec<Note>,
    draft: &mut Draft,
    input: &Input,
) -> Result<()> {
    let place = &network.element.place;
    let mut tracks_by_id = BTreeMap::new();
    if let Some((script, file)) = network.script.zip(script.as_ref()) {
        tracks_by_id = tracks(script, file, input)?;
        notes.push(
            script
                .place
                .note("the movement starts at time 0, and does not loop"),
        );
    }
    notes.push(
        place.note("the radios share one channel, as in 802.11; in CORE each has the whole rate"),
    );
    let mut routes = Vec::new();
    for member in members {
        let node = &mut draft.nodes[member.node];
        let id = member.device.parse("id", "a whole number")?;
        let track = id.and_then(|id| tracks_by_id.get(&id));
        node.radio = Some(track.map_or(Radio::At(member.position), |&it| Radio::Track(it)));
        let link = &mut draft.links[member.link];
        node.notes.append(&mut link.notes);
        for end in &link.ends {
            let End::Interface { addresses, .. } = end else {
                continue;
            };
            let commands = addresses
                .iter()
                .map(|it| format!("{BIN}/ip address add {it} dev eth0"));
            node.setup.splice(..0, commands);
            let ipv4 = addresses.iter().filter(|it| it.addr().is_ipv4());
            routes.extend(ipv4.map(|it| (node.name.clone(), it.addr())));
        }
    }
    for node in draft.nodes.iter_mut().filter(|_| draft.has_static_routing) {
        let others = routes.iter().filter(|(name, _)| *name != node.name);
        let calls: String = others
            .map(|(name, it)| format!("\nroute_as {name} {it} || true"))
            .collect();
        input.spend(0, calls.len(), place)?;
        node.setup.push(format!("{ROUTE_AS}{calls}"));
    }
    // From the last, so that the others keep their places.
    for member in members.iter().rev() {
        draft.links.remove(member.link);
    }
    let switch = draft
        .switches
        .extract_if(.., |it| it.name == network.switch);
    notes.extend(switch.flat_map(|it| it.notes));
    let mut settings = vec![("range", network.air.range.to_string())];
    settings.extend(network.air.effects.settings(place, &mut notes));
    draft.wireless = Some(Wireless {
        settings,
        mobility: script,
        notes,
    });
    Ok(())
}
