//! Tells each node's name server what Docker's knows.
//!
//! `/etc/hosts` has a line `ADDRESS NAME` for each node, with the address of its first interface. A
//! node's `setup` changes the address of a peer whose first network it is not on, and adds its
//! peers' aliases to the server's file of those.

use std::collections::BTreeSet;

use ipnet::IpNet;
use vtsim_plan::ALIASES;

use super::networks::Attachment;
use crate::draft::Node;
use crate::input::Input;
use crate::names::{is_host_name, members};
use crate::place::{Place, Result};
use crate::shell::BIN;
use crate::yaml::Value;

/// Of a list of aliases, in which each line has two words at least.
const END: &str = "END";

/// Adds `name` to `aliases`, or else a note to the node.
pub fn add_alias(node: &mut Node, aliases: &mut Vec<String>, name: &str, place: &Place) {
    if !is_host_name(name) {
        node.notes
            .push(place.note(format!("{name:?} is not a host name, so it is left out")));
    } else if name != node.name {
        aliases.push(name.into());
    }
}

/// Gives the node the `name` that Docker's `hostname` would: in the kernel, and in every file.
pub fn set_hostname(node: &mut Node, name: &Value) -> Result<()> {
    let name = name.text()?;
    if is_host_name(name) && name != node.name {
        node.env.entry("HOSTNAME".into()).or_insert(name.into());
        node.setup.extend([
            format!("{BIN}/hostname -- {name}"),
            format!("echo {name} >/etc/hostname"),
            format!("{BIN}/sed -i \"/ $VT_NODE\\( \\|\\$\\)/s/ / {name} /\" /etc/hosts"),
        ]);
    }
    Ok(())
}

/// `attachments` has those of each of the `nodes`. The commands come first in each `setup`.
pub fn name_peers(
    nodes: &mut [Node],
    attachments: &[Vec<Attachment>],
    input: &Input,
) -> Result<()> {
    for (index, own) in attachments.iter().enumerate() {
        let is_shared = |theirs: &&Attachment| own.iter().any(|it| it.network == theirs.network);
        let (mut edits, mut aliases) = (Vec::new(), Vec::new());
        for (peer, theirs) in nodes.iter().zip(attachments) {
            let shared = Vec::from_iter(theirs.iter().filter(is_shared));
            edits.extend(address_edits(peer, &shared, theirs));
            aliases.extend(alias_lines(peer, &shared));
        }
        let mut commands = Vec::from_iter((!edits.is_empty()).then(|| edit_hosts(&edits)));
        if !aliases.is_empty() && nodes[index].image.is_some() {
            let lines = aliases.join("\n");
            commands.push(format!("{BIN}/cat >>{ALIASES} <<'{END}'\n{lines}\n{END}"));
        }
        for command in commands.into_iter().rev() {
            input.spend(0, command.len(), &own[0].place)?;
            nodes[index].setup.insert(0, command);
        }
    }
    Ok(())
}

/// `edits` are commands of `sed`, with no quotes in them.
pub fn edit_hosts(edits: &[String]) -> String {
    let separator = if edits.len() > 1 { " \\\n    " } else { " " };
    let options: String = edits
        .iter()
        .map(|edit| format!("{separator}-e '{edit}'"))
        .collect();
    format!("{BIN}/sed -i -E{options} /etc/hosts")
}

/// For a `peer` that has these attachments, and is reached by the `shared` ones.
fn address_edits(peer: &Node, shared: &[&Attachment], theirs: &[Attachment]) -> Vec<String> {
    let Some(first) = shared.first().filter(|it| it.network != theirs[0].network) else {
        return Vec::new();
    };
    let edit = |(member, addresses): (&String, &Vec<IpNet>)| {
        format!("s/^[^ ]+ {member}$/{} {member}/", addresses[0].addr())
    };
    let members = members(&peer.name, peer.count);
    members.iter().zip(&first.addresses).map(edit).collect()
}

fn alias_lines(peer: &Node, shared: &[&Attachment]) -> Vec<String> {
    let aliases = shared.iter().flat_map(|attachment| &attachment.aliases);
    let aliases = Vec::from_iter(BTreeSet::from_iter(aliases.map(String::as_str))).join(" ");
    let members = members(&peer.name, peer.count).into_iter();
    let members = members.filter(|_| !aliases.is_empty());
    members
        .map(|member| format!("{member} {aliases}"))
        .collect()
}
