//! Does in `/etc/hosts` what Docker's name server does.
//!
//! That file has a line `ADDRESS NAME` for each node, with the address of its first interface. A
//! node's `setup` adds its peers' aliases to those lines, and changes the address of a peer whose
//! first network it is not on.

use super::networks::Attachment;
use crate::draft::Node;
use crate::input::Input;
use crate::names::{is_host_name, members};
use crate::place::{Place, Result};
use crate::shell::BIN;

/// Adds `name` to `aliases`, or else a note to the node.
pub fn add_alias(node: &mut Node, aliases: &mut Vec<String>, name: &str, place: &Place) {
    if !is_host_name(name) {
        node.notes
            .push(place.note(format!("{name:?} is not a host name, so it is left out")));
    } else if node.count > 1 || name != node.name {
        aliases.push(name.into());
    }
}

/// `attachments` has those of each of the `nodes`. The commands come first in each `setup`.
pub fn name_peers(
    nodes: &mut [Node],
    attachments: &[Vec<Attachment>],
    input: &Input,
) -> Result<()> {
    for (index, own) in attachments.iter().enumerate() {
        let networks = own
            .iter()
            .map(|attachment| attachment.network)
            .collect::<Vec<_>>();
        let peers = nodes.iter().zip(attachments);
        let edits: Vec<String> = peers
            .flat_map(|(peer, theirs)| edits(peer, theirs, &networks))
            .collect();
        if !edits.is_empty() {
            let command = edit_hosts(&edits);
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

/// The edit that gives the nodes of a section further names.
pub fn alias_edit(node: &str, count: usize, aliases: &str) -> String {
    match count {
        1 => format!("/ {node}( |$)/s/$/ {aliases}/"),
        _ => format!(
            "/ ({})( |$)/s/$/ {aliases}/",
            members(node, count).join("|")
        ),
    }
}

/// What a node on these `networks` needs, so as to find `peer`.
fn edits(peer: &Node, theirs: &[Attachment], networks: &[usize]) -> Vec<String> {
    let is_shared = |attachment: &&Attachment| networks.contains(&attachment.network);
    let shared: Vec<&Attachment> = theirs.iter().filter(is_shared).collect();
    let mut edits = Vec::new();
    if let Some(first) = shared
        .first()
        .filter(|first| first.network != theirs[0].network)
    {
        for (member, addresses) in members(&peer.name, peer.count).iter().zip(&first.addresses) {
            edits.push(format!(
                "s/^[^ ]+ {member}$/{} {member}/",
                addresses[0].addr()
            ));
        }
    }
    let mut aliases: Vec<&str> = shared
        .iter()
        .flat_map(|attachment| &attachment.aliases)
        .map(String::as_str)
        .collect();
    aliases.sort_unstable();
    aliases.dedup();
    if !aliases.is_empty() {
        edits.push(alias_edit(&peer.name, peer.count, &aliases.join(" ")));
    }
    edits
}
