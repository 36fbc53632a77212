//! Makes a node's domain without `xl`, which under emulation takes as long as the node's boot.
//!
//! `xl` cannot manage such a domain, so this is only for QEMU, which is thrown away after the run.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use vtsim_channel::Port;
use vtsim_libxc::{DomainConfig, DomainId, Store, Xen};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::{Boot, Datapath};

use super::domain::{Created, domain_config, domain_name};
use crate::direct::backend_folder;
use crate::netfilter::Vif;

const DOM0: DomainId = DomainId(0);
const POLL_PERIOD: Duration = Duration::from_millis(1);
const MOST_POLLS: u32 = 10_000;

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
    announce(&store, built.domain, id, &config, boot.datapath)
        .and_then(|()| store.introduce(&built))
        .context("cannot write to xenstore")?;
    for _ in 0..MOST_POLLS {
        if boot.datapath == Datapath::Direct || Vif::is_ready(built.domain) {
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

/// Both drivers start when they see a `state`, so that comes last.
fn announce(
    store: &Store,
    domain: DomainId,
    id: NodeId,
    config: &DomainConfig,
    datapath: Datapath,
) -> std::io::Result<()> {
    let write_all = |folder: &str, entries: &[(&str, &str)]| {
        entries
            .iter()
            .try_for_each(|(key, value)| store.write(&format!("{folder}/{key}"), value))
    };
    let (home, number, mac) = (home(domain), domain.0.to_string(), id.mac().to_string());
    let front = format!("{home}/device/vif/0");
    let back = match datapath {
        Datapath::Direct => backend_folder(id),
        Datapath::Netfilter => format!("{}/0", backends(domain)),
    };
    store.make_folder(&home, DOM0, domain)?;
    write_all(
        &home,
        &[
            ("name", &domain_name(id)),
            ("domid", &number),
            ("memory/target", &(config.memory_mib << 10).to_string()),
        ],
    )?;
    for vcpu in 0..config.vcpus {
        store.write(&format!("{home}/cpu/{vcpu}/availability"), "online")?;
    }
    store.make_folder(&format!("{home}/control"), domain, DOM0)?;
    store.make_folder(&front, domain, DOM0)?;
    write_all(
        &front,
        &[
            ("backend", &back),
            ("backend-id", "0"),
            ("handle", "0"),
            ("mac", &mac),
            ("state", "1"),
        ],
    )?;
    // The direct path is its own backend.
    if datapath == Datapath::Direct {
        return Ok(());
    }
    store.make_folder(&back, DOM0, domain)?;
    let entries = [
        ("frontend", &*front),
        ("frontend-id", &number),
        ("online", "1"),
        ("handle", "0"),
        ("mac", &mac),
        ("script", ""),
        ("hotplug-status", "connected"),
        ("state", "1"),
    ];
    write_all(&back, &entries)
}
