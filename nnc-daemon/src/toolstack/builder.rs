//! Makes a node's domain without `xl`, which under emulation takes as long as the node's boot.
//!
//! `xl` cannot manage such a domain, so this is only for QEMU, which is thrown away after the run.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use vtsim_channel::Port;
use vtsim_libxc::{DomainConfig, DomainId, Xen};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::{Boot, Datapath};

use super::domain::{Created, Origin, domain_config, domain_name};
use crate::direct::backend_folder;
use crate::netfilter::Vif;
use crate::xenbus::{Store, Writer, absolute};

const POLL_PERIOD: Duration = Duration::from_millis(1);
const MAX_POLLS: u32 = 10_000;

fn home(domain: DomainId) -> String {
    absolute(domain, "").trim_end_matches('/').into()
}

fn backends(domain: DomainId) -> String {
    format!("/local/domain/0/backend/vif/{}", domain.0)
}

/// As [`super::xl::create`], for the netfilter path.
pub async fn create(xen: &Xen, boot: &Boot, id: NodeId, old: Option<DomainId>) -> Result<Created> {
    let xenstored = Rc::new(vtsim_libxc::Store::open().context("cannot reach xenstored")?);
    let store = Store::Xenstored(xenstored.clone());
    if let Some(old) = old {
        xen.destroy(old)?;
        store.remove(&backends(old))?;
        store.remove(&home(old))?;
    }
    let config = domain_config(boot, id)?;
    let built = xen.build(&config)?;
    let domain = built.domain;
    let (name, number) = (domain_name(id), domain.0.to_string());
    let announce = || {
        let names = [("name", &*name), ("domid", &number)];
        store.make_folder(domain, (&home(domain), Writer::Dom0), &names)?;
        store.make_folder(domain, ("control", Writer::Node), &[])?;
        for (path, value) in machine_keys(&config) {
            store.write(domain, &path, &value)?;
        }
        announce_cards(&store, domain, boot, id)?;
        xenstored.introduce(&built)
    };
    announce().context("cannot write to xenstore")?;
    for _ in 0..MAX_POLLS {
        let is_ready = |&interface| Vif::is_ready(domain, boot.interfaces.number(interface));
        if boot.interfaces.of(id).iter().all(is_ready) {
            return Ok(Created {
                domain,
                console_port: Port(built.console_port),
                terminal: None,
                store: None,
                origin: Origin::Kernel,
            });
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
    bail!("netback made no interface for it")
}

/// What its kernel reads in xenstore of its memory and its vCPUs.
pub fn machine_keys(config: &DomainConfig) -> impl Iterator<Item = (String, String)> {
    let memory = (
        "memory/target".into(),
        (config.memory_mib << 10).to_string(),
    );
    let vcpu = |number| (format!("cpu/{number}/availability"), "online".into());
    (0..config.vcpus).map(vcpu).chain([memory])
}

pub fn announce_cards(store: &Store, domain: DomainId, boot: &Boot, id: NodeId) -> io::Result<()> {
    for &interface in boot.interfaces.of(id) {
        let handle = boot.interfaces.number(interface).to_string();
        let mac = boot.interfaces.mac(interface).to_string();
        let front = format!("device/vif/{handle}");
        let back = match boot.datapath {
            Datapath::Direct => backend_folder(interface),
            Datapath::Netfilter => format!("{}/{handle}", backends(domain)),
        };
        let entries = [
            ("backend", &*back),
            ("backend-id", "0"),
            ("handle", &handle),
            ("mac", &mac),
            ("state", "1"),
        ];
        store.make_folder(domain, (&front, Writer::Node), &entries)?;
        // The direct path is its own backend.
        if boot.datapath == Datapath::Netfilter {
            let entries = [
                ("frontend", &*absolute(domain, &front)),
                ("frontend-id", &domain.0.to_string()),
                ("online", "1"),
                ("handle", &handle),
                ("mac", &mac),
                ("script", ""),
                ("hotplug-status", "connected"),
                ("state", "1"),
            ];
            store.make_folder(domain, (&back, Writer::Dom0), &entries)?;
        }
    }
    Ok(())
}
