//! The node's own name, and those of the others.

use std::fs;

use anyhow::Result;
use nix::unistd::sethostname;

pub const HOSTS: &str = "/etc/hosts";
pub const HOSTNAME: &str = "/etc/hostname";
const LOOPBACK: &str = "127.0.0.1 localhost\n::1 localhost\n";

/// A root that has an /etc/hostname keeps it.
pub fn name_node(name: &str) -> Result<()> {
    sethostname(name)?;
    if fs::symlink_metadata(HOSTNAME).is_err() {
        fs::write(HOSTNAME, format!("{name}\n"))?;
    }
    Ok(())
}

pub struct Hosts {
    /// With which each node's name stands for the addresses of its `eth0`.
    usual_lines: String,
    /// The /etc/hosts that the scenario brought, if any.
    brought: String,
}

impl Hosts {
    pub fn write_first(usual_lines: String) -> Result<Self> {
        let mut hosts = Self {
            usual_lines,
            brought: String::new(),
        };
        hosts.adopt_root();
        hosts.write(None).map(|()| hosts)
    }

    /// For when the node has got a new root.
    pub fn adopt_root(&mut self) {
        self.brought = fs::read_to_string(HOSTS).unwrap_or_default();
    }

    /// With these lines, or else the usual. The scenario's own come after ours.
    pub fn write(&self, lines: Option<String>) -> Result<()> {
        let lines = lines.as_ref().unwrap_or(&self.usual_lines);
        fs::remove_file(HOSTS).ok();
        Ok(fs::write(HOSTS, [LOOPBACK, lines, &self.brought].concat())?)
    }
}
