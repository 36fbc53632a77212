//! The nftables rules that send frames to the queues. They pick interfaces by group, so that no
//! other traffic on the machine is touched.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;

use super::queue::QUEUES;

pub const GROUP: u32 = 4200;
/// For the interfaces on Ethernet segments, whose frames the bridge never forwards.
pub const SEGMENT_GROUP: u32 = 4201;
const TABLE: &str = "bridge vtsim";

fn nft(commands: &str) -> Result<String> {
    let output = Command::new("nft")
        .arg(commands)
        .output()
        .context("cannot run nft")?;
    ensure!(
        output.status.success(),
        "nft failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn queue(group: u32, matches: &str) -> String {
    let (first, last) = QUEUES.into_inner();
    format!("iifgroup {group} {matches} queue num {first}-{last}")
}

fn mark_for(addressee: NodeId) -> u32 {
    GROUP << 16 | u32::from(addressee.0)
}

/// The node that a queued frame is addressed to, if its mark says so.
pub fn addressee(mark: u32) -> Option<NodeId> {
    mark.checked_sub(GROUP << 16)
        .filter(|&id| id < 1 << 16)?
        .try_into()
        .ok()
        .map(NodeId)
}

/// Each rule comes with its hook.
fn install(rules: &[(&str, String)]) -> Result<()> {
    let mut commands = format!("add table {TABLE}; delete table {TABLE}; add table {TABLE}");
    for (hook, rule) in rules {
        commands += &format!(
            "; add chain {TABLE} at_{hook} {{ type filter hook {hook} priority 0; }}\
                 ; add rule {TABLE} at_{hook} {rule}"
        );
    }
    nft(&commands).map(drop)
}

/// A frame for a node of this rig is queued as the bridge forwards it, and so is each copy of a
/// broadcast. Queued any sooner, it would be lost if its sender's port went down meanwhile.
///
/// If frames leave the rig, their receivers may have no port. So then every frame that is not
/// addressed to a node here is queued as it comes in.
pub fn install_for_run(boot: &Boot) -> Result<()> {
    let marks: Vec<_> = boot
        .interfaces
        .nodes()
        .map(|id| format!("{} : {}", id.mac(), mark_for(id)))
        .collect();
    let present: Vec<_> = boot.present.iter().map(|id| id.mac().to_string()).collect();
    let mut rules = vec![
        (
            "prerouting",
            format!(
                "iifgroup {GROUP} meta mark set ether daddr map {{ {} }}",
                marks.join(", ")
            ),
        ),
        ("forward", queue(GROUP, "")),
        // Dom0 would answer a node's ARP, and could then route for it.
        ("input", format!("iifgroup {GROUP} drop")),
        (
            "output",
            format!("oifgroup {{ {GROUP}, {SEGMENT_GROUP} }} drop"),
        ),
        ("prerouting", queue(SEGMENT_GROUP, "")),
        // The bridge takes LACP for its own, and shows it to no other hook.
        ("input", queue(SEGMENT_GROUP, "")),
    ];
    if boot.exports_frames {
        rules.push((
            "prerouting",
            queue(
                GROUP,
                &format!("ether daddr != {{ {} }}", present.join(", ")),
            ),
        ));
    }
    install(&rules)
}

pub fn install_for_joined_domains() -> Result<()> {
    install(&[(
        "forward",
        queue(GROUP, &format!("oifgroup {GROUP} counter")),
    )])
}

/// How many frames the rule for joined domains has queued since it was installed.
pub fn frames_queued() -> Result<u64> {
    let listing = nft(&format!("list table {TABLE}")).unwrap_or_default();
    Ok(listing
        .split_whitespace()
        .skip_while(|word| *word != "packets")
        .nth(1)
        .unwrap_or("0")
        .parse()?)
}

pub fn remove() -> Result<()> {
    nft(&format!("add table {TABLE}; delete table {TABLE}")).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_marks_name_an_addressee() {
        for id in [0, 1, u16::MAX].map(NodeId) {
            assert_eq!(addressee(mark_for(id)), Some(id));
        }
        for mark in [0, 1, (GROUP << 16) - 1, (GROUP + 1) << 16] {
            assert_eq!(addressee(mark), None);
        }
    }
}
