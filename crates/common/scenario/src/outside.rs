//! The `[simulator]` and `[[portal]]` sections.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{self, Path};

use vtsim_plan::{Device, Portal, PortalKind, Simulator, Span};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;

const DEFAULT_BATCH: Span = Span::from_micros(100);
const KINDS: &str = "a portal needs one of tap, interface and peer";

pub fn read_simulator(top: &Table, folder: &Folder) -> Result<Option<Simulator>, Mistake> {
    let Some(section) = top.read("simulator", Value::table)? else {
        return Ok(None);
    };
    section.allow(&["command"])?;
    let own = ["link", "switch", "flow", "topology", "wireless", "portal"]
        .into_iter()
        .filter_map(|key| top.get(key));
    let defaults = top
        .read("network", Value::table)?
        .into_iter()
        .flat_map(|network| network.values());
    let events = top
        .sections("event")?
        .into_iter()
        .flat_map(|event| event.values());
    let mut models = own
        .chain(defaults.filter(|value| !["arp", "sample"].contains(&value.key)))
        .chain(events.filter(|value| ["link", "partition", "heal"].contains(&value.key)));
    if let Some(value) = models.next() {
        return Err(value.mistake(format!(
            "{} does not apply, because the [simulator] is the network",
            value.key
        )));
    }
    let folder =
        path::absolute(folder.join(".")).map_err(|error| section.mistake(error.to_string()))?;
    Ok(Some(Simulator {
        command: section.require("command")?.text()?.into(),
        folder,
    }))
}

pub fn read_portals(top: &Table) -> Result<Vec<Portal>, Mistake> {
    let sections = top.sections("portal")?;
    let of_nodes = top
        .sections("event")?
        .iter()
        .find_map(|event| event.get("node"))
        .or(top.get("scheduler"));
    match of_nodes.filter(|_| !sections.is_empty()) {
        Some(value) => Err(value.mistake(format!("{} does not apply to portals", value.key))),
        None => sections.iter().map(read_portal).collect(),
    }
}

fn read_portal(section: &Table) -> Result<Portal, Mistake> {
    Ok(Portal {
        name: section.require("name")?.text()?.into(),
        kind: read_kind(section)?,
    })
}

fn read_kind(section: &Table) -> Result<PortalKind, Mistake> {
    section.allow(&[
        "name",
        "attach",
        "tap",
        "interface",
        "namespace",
        "peer",
        "listen",
        "batch",
    ])?;
    let device = |value: Value| {
        section.allow(&["name", "attach", value.key, "namespace"])?;
        let name = value.text()?;
        if !(1..16).contains(&name.len())
            || name.contains(|c: char| !c.is_ascii_graphic() || "/:%".contains(c))
        {
            return Err(value.wrong("is not an interface's name of up to 15 characters"));
        }
        let namespace = section
            .read("namespace", Value::text)?
            .map(|name| Path::new("/run/netns").join(name));
        Ok(Device {
            name: name.into(),
            namespace,
        })
    };
    match ["tap", "interface", "peer"].map(|key| section.get(key)) {
        [Some(tap), None, None] => device(tap).map(PortalKind::Tap),
        [None, Some(interface), None] => device(interface).map(PortalKind::Interface),
        [None, None, Some(peer)] => {
            section.allow(&["name", "attach", "peer", "listen", "batch"])?;
            Ok(PortalKind::Peer {
                listen: section.require("listen")?.quantity(address)?,
                peer: peer.quantity(address)?,
                batch: section
                    .read("batch", Value::duration)?
                    .unwrap_or(DEFAULT_BATCH),
            })
        }
        _ => Err(section.mistake(KINDS.into())),
    }
}

/// A port alone is on loopback.
fn address(text: &str) -> Result<SocketAddr, String> {
    let found = match text.trim().parse() {
        Ok(port) => Some(SocketAddr::from((Ipv4Addr::LOCALHOST, port))),
        Err(_) => text
            .trim()
            .to_socket_addrs()
            .ok()
            .and_then(|mut found| found.next()),
    };
    found
        .filter(|address| address.port() != 0)
        .ok_or("is neither a port nor a known HOST:PORT".into())
}
