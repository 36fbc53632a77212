//! Makes a node's domain without `xl`, which under emulation takes as long as the node's boot.
//!
//! `xl` cannot manage such a domain, so this is only for QEMU, which is thrown away after the run.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use vtsim_channel::Port;
use vtsim_libxc::{DomainConfig, DomainId, Store, Xen};
use vtsim_plan::{InterfaceId, NodeId};
use vtsim_protocol::daemon::{Boot, Datapath};

use super::domain::{Created, domain_config, domain_name};
use crate::direct::backend_folder;
use crate::netfilter::Vif;

const DOM0: DomainId = DomainId(0);
const POLL_PERIOD: Duration = Duration::from_millis(1);
const MAX_POLLS: u32 = 10_000;

fn home(domain: DomainId) -> String {
    format!("/local/domain/{}", domain.0)
}

fn backends(domain: DomainId) -> String {
    format!("/local/domain/0/backend/vif/{}", domain.0)
}

/// As [`super::xl::create`].
pub async fn create(xen: &Xen, boot: &Boot, id: NodeId, old: Option<DomainId>) -> Result<Created> {
    let store = Store::open().context("cannot reach xenstored")?;
    if let Some(old) = old {
        xen.destroy(old)?;
        if boot.datapath == Datapath::Netfilter {
            store.remove(&backends(old))?;
        }
        store.remove(&home(old))?;
    }
    let config = domain_config(boot, id)?;
    let built = xen.build(&config)?;
    let interfaces = boot.interfaces.of(id);
    announce(&store, built.domain, id, &config)
        .and_then(|()| {
            interfaces
                .iter()
                .try_for_each(|&interface| announce_card(&store, built.domain, boot, interface))
        })
        .and_then(|()| store.introduce(&built))
        .context("cannot write to xenstore")?;
    for _ in 0..MAX_POLLS {
        let is_ready = |&interface| Vif::is_ready(built.domain, boot.interfaces.number(interface));
        if boot.datapath == Datapath::Direct || interfaces.iter().all(is_ready) {
            return Ok(Created {
                domain: built.domain,
                console_port: Port(built.console_port),
                terminal: None,
            });
        }
        tokio::time::sleep(POLL_PERIOD).await;
    }
    bail!("netback made no interface for it")
}

fn write_all(store: &Store, folder: &str, entries: &[(&str, &str)]) -> std::io::Result<()> {
    entries
        .iter()
        .try_for_each(|(key, value)| store.write(&format!("{folder}/{key}"), value))
}

fn announce(
    store: &Store,
    domain: DomainId,
    id: NodeId,
    config: &DomainConfig,
) -> std::io::Result<()> {
    let home = home(domain);
    store.make_folder(&home, DOM0, domain)?;
    write_all(
        store,
        &home,
        &[
            ("name", &domain_name(id)),
            ("domid", &domain.0.to_string()),
            ("memory/target", &(config.memory_mib << 10).to_string()),
        ],
    )?;
    for vcpu in 0..config.vcpus {
        store.write(&format!("{home}/cpu/{vcpu}/availability"), "online")?;
    }
    store.make_folder(&format!("{home}/control"), domain, DOM0)
}

/// Both drivers start when they see a `state`, so that comes last.
fn announce_card(
    store: &Store,
    domain: DomainId,
    boot: &Boot,
    id: InterfaceId,
) -> std::io::Result<()> {
    let handle = boot.interfaces.number(id).to_string();
    let mac = boot.interfaces.mac(id).to_string();
    let front = format!("{}/device/vif/{handle}", home(domain));
    let back = match boot.datapath {
        Datapath::Direct => backend_folder(id),
        Datapath::Netfilter => format!("{}/{handle}", backends(domain)),
    };
    store.make_folder(&front, domain, DOM0)?;
    write_all(
        store,
        &front,
        &[
            ("backend", &back),
            ("backend-id", "0"),
            ("handle", &handle),
            ("mac", &mac),
            ("state", "1"),
        ],
    )?;
    // The direct path is its own backend.
    if boot.datapath == Datapath::Direct {
        return Ok(());
    }
    store.make_folder(&back, DOM0, domain)?;
    let entries = [
        ("frontend", &*front),
        ("frontend-id", &domain.0.to_string()),
        ("online", "1"),
        ("handle", &handle),
        ("mac", &mac),
        ("script", ""),
        ("hotplug-status", "connected"),
        ("state", "1"),
    ];
    write_all(store, &back, &entries)
}
