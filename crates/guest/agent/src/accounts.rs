//! Looks the node's `user` up in the node's own files.

use std::fs;

use anyhow::{Result, anyhow};
use vtsim_plan::{Account, Node};

/// None if it has no `user`.
pub fn of(node: &Node) -> Result<Option<Account>> {
    let find = |user: &String| {
        let [passwd, group] =
            ["/etc/passwd", "/etc/group"].map(|path| fs::read(path).unwrap_or_default());
        Account::find(
            user,
            &String::from_utf8_lossy(&passwd),
            &String::from_utf8_lossy(&group),
        )
        .map_err(|cause| anyhow!(cause))
    };
    node.user.as_ref().map(find).transpose()
}
