//! The nftables rules that send frames to the queues. They pick interfaces by group, so that no
//! other traffic on the machine is touched.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;

use crate::queue::QUEUES;

pub const GROUP: u32 = 4200;
const TABLE: &str = "bridge vtsim";

pub struct Rules;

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

fn queue(matches: &str) -> String {
    let (first, last) = QUEUES.into_inner();
    format!("iifgroup {GROUP} {matches} queue num {first}-{last}")
}

/// The node that a queued frame is addressed to, if its mark says so.
pub fn addressee(mark: u32) -> Option<NodeId> {
    mark.checked_sub(GROUP << 16)
        .filter(|&id| id < 1 << 16)?
        .try_into()
        .ok()
        .map(NodeId)
}

impl Rules {
    /// Each rule comes with its hook.
    fn install(rules: &[(&str, String)]) -> Result<Self> {
        let mut commands = format!("add table {TABLE}; delete table {TABLE}; add table {TABLE}");
        for (hook, rule) in rules {
            commands += &format!(
                "; add chain {TABLE} at_{hook} {{ type filter hook {hook} priority 0; }}\
                 ; add rule {TABLE} at_{hook} {rule}"
            );
        }
        nft(&commands).map(|_| Self)
    }

    /// A frame for a node here is queued as it is forwarded: any sooner, and the bridge would lose it
    /// if its sender's port went down meanwhile. So is each copy of a broadcast. But if frames leave
    /// the rig, all others are queued as they come in, since their receivers may have no port.
    pub fn for_nodes(boot: &Boot) -> Result<Self> {
        let ids = boot.plan.nodes_with_ids().map(|(id, _)| id);
        let marks: Vec<_> = ids
            .map(|id| format!("{} : {}", id.mac(), GROUP << 16 | u32::from(id.0)))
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
            ("forward", queue("")),
            // Dom0 would answer a node's ARP, and could then route for it.
            ("input", format!("iifgroup {GROUP} drop")),
            ("output", format!("oifgroup {GROUP} drop")),
        ];
        if boot.has_border {
            rules.push((
                "prerouting",
                queue(&format!("ether daddr != {{ {} }}", present.join(", "))),
            ));
        }
        Self::install(&rules)
    }

    pub fn for_joined_domains() -> Result<Self> {
        Self::install(&[("forward", queue(&format!("oifgroup {GROUP} counter")))])
    }

    /// By the rule for joined domains, since it was installed.
    pub fn frames_queued() -> Result<u64> {
        let listing = nft(&format!("list table {TABLE}")).unwrap_or_default();
        Ok(listing
            .split_whitespace()
            .skip_while(|word| *word != "packets")
            .nth(1)
            .unwrap_or("0")
            .parse()?)
    }

    pub fn remove(self) -> Result<()> {
        nft(&format!("add table {TABLE}; delete table {TABLE}")).map(drop)
    }
}
