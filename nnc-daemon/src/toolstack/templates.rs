//! Makes the domains of the direct path. One guest of each kind boots, as a template, and each node
//! is a clone of that: at the start, and whenever it restarts.
//!
//! A template has no device and no name, and is frozen before it has used its network.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use nsx_abi::control::Op;
use vtsim_channel::{Offer, Port};
use vtsim_libxc::{DomainConfig, DomainId, Xen};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;

use super::builder::machine_keys;
use super::domain::{Created, Origin, domain_config};
use crate::clocks::Clocks;
use crate::xenbus::Keys;

/// All that a guest's boot depends on.
type Kind<'a> = (&'a Path, &'a Path, u32, u32, String);

/// One that is on its way, for a node that is to be its first clone.
pub struct Booting {
    pub node: NodeId,
    pub domain: DomainId,
    console_port: Port,
    store_port: Port,
    /// All that its console has had.
    pub console: Vec<u8>,
}

struct Template {
    booted: Booting,
    keys: Keys,
    offer: Offer,
}

pub struct Templates<'a> {
    boot: &'a Boot,
    xen: &'a Xen,
    /// None for a kernel that Xen cannot clone. Each of its nodes boots.
    by_kind: BTreeMap<Kind<'a>, Option<Template>>,
    pub booting: Option<Booting>,
}

fn kind_of<'a>(config: &DomainConfig<'a>) -> Kind<'a> {
    let (memory, arguments) = (config.memory_mib, config.arguments.clone());
    (
        config.kernel,
        config.initramfs,
        memory,
        config.vcpus,
        arguments,
    )
}

impl<'a> Templates<'a> {
    pub fn new(boot: &'a Boot, xen: &'a Xen) -> Self {
        Self {
            boot,
            xen,
            by_kind: BTreeMap::new(),
            booting: None,
        }
    }

    /// Makes a domain for the node, paused. An `old` one is destroyed first. No template may be booting.
    pub fn create(&mut self, id: NodeId, old: Option<DomainId>) -> Result<Created> {
        if let Some(old) = old {
            self.xen.destroy(old)?;
        }
        let config = domain_config(self.boot, id)?;
        let Some(known) = self.by_kind.get_mut(&kind_of(&config)) else {
            return self.build(&config, id, Origin::Template);
        };
        if let Some(template) = known {
            let domain = self.xen.create_empty(&config)?;
            self.xen.domain(Op::Attach, domain, 0)?;
            let source = template.booted.domain;
            if self.xen.domain(Op::Clone, domain, source.0.into()).is_ok() {
                // The node that it booted for has been shown that already.
                let is_shown = template.booted.node == id && old.is_none();
                return Ok(template.clone_in(domain, is_shown));
            }
            tracing::warn!(
                "Xen cannot clone the kernel of {}",
                self.boot.guests[id.index()].name
            );
            [domain, source]
                .into_iter()
                .try_for_each(|it| self.xen.destroy(it))?;
            *known = None;
        }
        self.build(&config, id, Origin::Kernel)
    }

    fn build(&mut self, config: &DomainConfig, node: NodeId, origin: Origin) -> Result<Created> {
        let built = self.xen.build(config)?;
        let (console_port, store_port) = (Port(built.console_port), Port(built.store_port));
        let mut keys = Keys::default();
        for (path, value) in machine_keys(config) {
            keys.write(&path, &value);
        }
        if let Origin::Template = origin {
            self.booting = Some(Booting {
                node,
                domain: built.domain,
                console_port,
                store_port,
                console: Vec::new(),
            });
        }
        Ok(Created {
            domain: built.domain,
            console_port,
            terminal: None,
            store: Some((store_port, keys)),
            origin,
        })
    }

    /// The template has joined the timeline, and Dom0 has let go of its pages and its ports.
    pub fn add(&mut self, booted: Booting, keys: Keys, offer: Offer) -> Result<()> {
        self.xen.domain(Op::Freeze, booted.domain, 0)?;
        let kind = kind_of(&domain_config(self.boot, booted.node)?);
        let template = Template {
            booted,
            keys,
            offer,
        };
        self.by_kind.insert(kind, Some(template));
        Ok(())
    }
}

impl Template {
    fn clone_in(&self, domain: DomainId, is_console_shown: bool) -> Created {
        let console = match is_console_shown {
            true => Vec::new(),
            false => self.booted.console.clone(),
        };
        Created {
            domain,
            console_port: self.booted.console_port,
            terminal: None,
            store: Some((self.booted.store_port, self.keys.clone())),
            origin: Origin::Clone(self.offer.clone(), console),
        }
    }
}
