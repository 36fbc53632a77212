//! What a node's domain is made from, and what the daemon needs to know of it afterwards.

use std::path::PathBuf;

use anyhow::{Context, Result};
use vtsim_channel::{Offer, Port};
use vtsim_libxc::{DomainConfig, DomainId};
use vtsim_plan::NodeId;
use vtsim_protocol::command_line;
use vtsim_protocol::daemon::Boot;

use crate::xenbus::Keys;

const NAME_PREFIX: &str = "vtsim-node-";

pub struct Created {
    pub domain: DomainId,
    pub console_port: Port,
    /// Where xenconsoled offers the console, if it runs.
    pub terminal: Option<PathBuf>,
    /// Its port for xenstore and its keys, if the daemon is to serve those.
    pub store: Option<(Port, Keys)>,
    pub origin: Origin,
}

pub enum Origin {
    /// It is to boot as the node.
    Kernel,
    /// It is to boot as the template of the node's kind. The node then needs another domain.
    Template,
    /// It has its clock, and its agent has made this offer. The console has had this text.
    Clone(Offer, Vec<u8>),
}

pub fn domain_name(id: NodeId) -> String {
    format!("{NAME_PREFIX}{}", id.0 + 1)
}

pub fn domain_config(boot: &Boot, id: NodeId) -> Result<DomainConfig<'_>> {
    let node = &boot.guests[id.index()];
    let files = boot
        .files
        .get(id.index())
        .context("the boot lacks the node's files")?;
    let memory_mib = node.memory_mib;
    Ok(DomainConfig {
        memory_mib: memory_mib.try_into()?,
        vcpus: node.vcpus.into(),
        kernel: &files.kernel,
        initramfs: &files.initramfs,
        arguments: format!(
            "{} {}",
            command_line::for_node(memory_mib),
            node.kernel_args
        ),
    })
}

/// Whether [`domain_name`] could have made it.
pub fn is_node_name(name: &str) -> bool {
    let number = name.strip_prefix(NAME_PREFIX);
    number.is_some_and(|number| number.parse::<u16>().is_ok())
}
