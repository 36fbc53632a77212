//! The services of a session's devices. CORE runs them with the host's own programs, which a node
//! does not have, so only those that need no more than BusyBox are carried over.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::draft::{Draft, End, Link, Node};
use crate::place::Result;
use crate::shell::{self, BIN, EXIT_ON_CRASH};
use crate::xml::Element;

/// What the names of routing daemons' services have in them, in lower case.
const ROUTING: [&str; 8] = [
    "ospf", "rip", "bgp", "babel", "isis", "olsr", "nhdp", "batman",
];
/// Services that are nothing but a script, which the user may have changed.
const SCRIPTS: [&str; 5] = [
    "UserDefined",
    "StaticRoute",
    "DefaultRoute",
    "DefaultMulticastRoute",
    "IPForward",
];
const MAX_SERVICES: usize = 100;
const FORWARDING: [&str; 2] = ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"];

/// The draft must have its nodes, in the order of the devices, and its links.
pub fn read(root: &Element, draft: &mut Draft) -> Result<()> {
    let mut customized = BTreeMap::new();
    for service in root
        .listed("service_configurations")
        .chain(root.listed("configservice_configurations"))
    {
        if !service.children.is_empty() {
            customized.insert(
                (service.require("node")?, service.require("name")?),
                service,
            );
        }
    }
    let mut all = Vec::new();
    for (index, device) in root.listed("devices").enumerate() {
        let mut services = BTreeMap::new();
        for (service, count) in services_of(device, root).into_iter().zip(1..) {
            if count > MAX_SERVICES {
                return Err(service
                    .place
                    .error(format!("a device has over {MAX_SERVICES} services")));
            }
            services.insert(service.require("name")?, service);
        }
        for (name, service) in services {
            all.push((
                index,
                name,
                service,
                customized.get(&(device.require("id")?, name)),
            ));
        }
    }
    draft.has_static_routing = all.iter().any(|(_, name, ..)| is_routing(name));
    for (index, name, service, custom) in all {
        let node = &mut draft.nodes[index];
        let script = custom.filter(|custom| {
            let has = |part: &str| custom.child(part).is_some();
            let is_plain = !custom.listed("templates").any(|it| has_mako(&it.text));
            SCRIPTS.contains(&name)
                && ["files", "startups", "templates"].into_iter().any(has)
                && is_plain
        });
        if let Some(script) = script {
            add_script(node, script)?;
        } else if let Some(custom) = custom {
            node.notes.push(
                custom
                    .place
                    .note(format!("the configuration of {name} is left out")),
            );
        }
        match name {
            _ if script.is_some() => {}
            "IPForward" => forward(node, &draft.links),
            // The first does nothing until it is edited, and every node does what the second does.
            "StaticRoute" | "DefaultMulticastRoute" => {}
            "DefaultRoute" if draft.has_static_routing => {}
            "DefaultRoute" => add_default_routes(node, &draft.links),
            _ if is_routing(name) => node.notes.push(service.place.note(format!(
                "{name} is left out: static routes stand in for it, and do not follow cuts"
            ))),
            _ => node.notes.push(service.place.note(format!(
                "the service {name} is left out; add it with `programs` and `services`"
            ))),
        }
    }
    Ok(())
}

fn is_routing(service: &str) -> bool {
    let name = service.to_lowercase();
    // "script" has "rip" in it.
    ROUTING
        .iter()
        .any(|part| name.replace("script", "").contains(part))
}

/// A device that lists none has those of its type.
fn services_of<'a>(device: &'a Element, root: &'a Element) -> Vec<&'a Element> {
    if device
        .child("services")
        .or(device.child("configservices"))
        .is_some()
    {
        return device
            .listed("services")
            .chain(device.listed("configservices"))
            .collect();
    }
    let defaults = root
        .listed("default_services")
        .find(|defaults| defaults.get("type") == device.get("type"));
    defaults
        .iter()
        .flat_map(|defaults| &defaults.children)
        .collect()
}

/// Whether a template has expressions or statements, which only CORE can fill in.
fn has_mako(template: &str) -> bool {
    let is_statement = |line: &str| line.trim_start().starts_with('%');
    template.contains("${") || template.contains("<%") || template.lines().any(is_statement)
}

/// With their addresses, by their names.
fn interfaces<'a>(node: &Node, links: &'a [Link]) -> BTreeMap<&'a String, &'a Vec<IpNet>> {
    let own = |end: &'a End| match end {
        End::Interface {
            node: owner,
            name,
            addresses,
        } if *owner == node.name => Some((name, addresses)),
        _ => None,
    };
    links
        .iter()
        .flat_map(|link| &link.ends)
        .filter_map(own)
        .collect()
}

/// As CORE does, with no redirects: a radio relays by the interface at which a packet came.
fn forward(node: &mut Node, links: &[Link]) {
    node.sysctls
        .extend(FORWARDING.map(|name| (name.into(), "1".into())));
    let names = interfaces(node, links).into_keys().map(String::as_str);
    for name in names.chain(["all"]) {
        node.sysctls
            .insert(format!("net.ipv4.conf.{name}.send_redirects"), "0".into());
    }
}

/// On the node's first interface. CORE takes the first address of the subnet for the router's.
fn add_default_routes(node: &mut Node, links: &[Link]) {
    let Some((_, addresses)) = interfaces(node, links).pop_first() else {
        return;
    };
    for address in addresses {
        let router = address.hosts().find(|&host| host != address.network());
        if let Some(router) = router.filter(|&router| router != address.addr()) {
            let family = if router.is_ipv6() { " -6" } else { "" };
            node.setup
                .push(format!("{BIN}/ip{family} route add default via {router}"));
        }
    }
}

/// The files are written in `setup`, and each command that starts them becomes a service.
fn add_script(node: &mut Node, service: &Element) -> Result<()> {
    let mut commands: Vec<String> = service
        .listed("startups")
        .map(|startup| startup.text.trim().into())
        .collect();
    let has_commands = !commands.is_empty();
    for folder in service.listed("directories") {
        node.setup.push(format!(
            "{BIN}/mkdir -p -- {}",
            shell::quote(folder.text.trim())
        ));
    }
    for file in service.listed("files").chain(service.listed("templates")) {
        let name = file.require("name")?;
        let content = file.text.as_str().into();
        node.setup
            .push(shell::write_file(name, &content, &mut node.parameters));
        if !has_commands && name.ends_with(".sh") {
            commands.push(format!("sh {}", shell::quote(name)));
        }
    }
    // A node has no bash.
    let with_sh = |command: String| match command.trim_start_matches("/bin/").strip_prefix("bash ")
    {
        Some(arguments) => format!("sh {arguments}"),
        None => command,
    };
    // A script may fail in a session that works, as on a route that is already there.
    node.services.extend(commands.into_iter().map(|command| {
        let command = with_sh(command);
        format!(
            "{EXIT_ON_CRASH}\n{}\n/bin/sh -c {} {} || exit_on_crash $?",
            shell::define_warn_of(),
            shell::quote(&command),
            shell::or_warn(&command)
        )
    }));
    let name = service.require("name")?;
    node.notes.push(service.place.note(format!("{name} runs with BusyBox's sh and commands, and is neither validated nor shut down; add what else it needs to `programs`")));
    Ok(())
}
