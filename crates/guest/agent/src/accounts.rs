//! Looks the node's `user` up in the node's own files, and gives it its folders.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use anyhow::{Result, anyhow};
use vtsim_plan::{Account, Node};

use crate::container;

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

/// Makes the folder if it is missing. The node's user gets it then, if that exists by now. Outside a
/// container it also gets one that is empty and another user's, as a package leaves its folder for data.
pub fn claim_folder(folder: &Path, node: &Node) -> Result<()> {
    let is_new = !folder.is_dir();
    fs::create_dir_all(folder)?;
    let is_unused = || -> Result<bool> {
        let is_anothers = folder.metadata()?.uid() != 0 && !container::is_present();
        Ok(is_anothers && folder.read_dir()?.next().is_none())
    };
    if let Ok(Some(account)) = of(node)
        && (is_new || account.uid != 0 && is_unused()?)
    {
        chown(folder, Some(account.uid), Some(account.gid))?;
    }
    Ok(())
}
