//! Makes a node's domain without `xl`, which under emulation takes as long as the node's boot.
//!
//! `xl` cannot manage such a domain, so this is only for a rig that is thrown away.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use vtsim_channel::Port;
use vtsim_libxc::{Design, DomainId, Store, Xen};
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;

use super::{Created, design, domain_name};
use crate::bridge::Vif;

const DOM0: DomainId = DomainId(0);
const LOOK_PERIOD: Duration = Duration::from_millis(1);
const LOOKS: u32 = 10_000;

fn home(domain: DomainId) -> String {
    format!("/local/domain/{}", domain.0)
}

fn backends(domain: DomainId) -> String {
    format!("/local/domain/0/backend/vif/{}", domain.0)
}

/// As [`super::create`].
pub async fn create(xen: &Xen, boot: &Boot, id: NodeId, old: Option<DomainId>) -> Result<Created> {
    let store = Store::open().context("cannot reach xenstored")?;
    if let Some(old) = old {
        xen.destroy(old)?;
        [backends(old), home(old)]
            .iter()
            .try_for_each(|path| store.remove(path))?;
    }
    let design = design(boot, id)?;
    let built = xen.build(&design)?;
    announce(&store, built.domain, id, &design)
        .and_then(|()| store.introduce(&built))
        .context("cannot write to xenstore")?;
    for _ in 0..LOOKS {
        tokio::time::sleep(LOOK_PERIOD).await;
        if Vif::is_ready(built.domain) {
            return Ok(Created {
                domain: built.domain,
                console_port: Port(built.console_port),
                terminal: None,
            });
        }
    }
    bail!("netback made no interface for it")
}

/// Both drivers start when they see a `state`, so that comes last.
fn announce(store: &Store, domain: DomainId, id: NodeId, design: &Design) -> std::io::Result<()> {
    let write_all = |folder: &str, entries: &[(&str, &str)]| {
        entries
            .iter()
            .try_for_each(|(key, value)| store.write(&format!("{folder}/{key}"), value))
    };
    let (home, number, mac) = (home(domain), domain.0.to_string(), id.mac().to_string());
    let (front, back) = (
        format!("{home}/device/vif/0"),
        format!("{}/0", backends(domain)),
    );
    store.make_folder(&home, DOM0, domain)?;
    write_all(
        &home,
        &[
            ("name", &domain_name(id)),
            ("domid", &number),
            ("memory/target", &(design.memory_mib << 10).to_string()),
        ],
    )?;
    (0..design.vcpus)
        .try_for_each(|vcpu| store.write(&format!("{home}/cpu/{vcpu}/availability"), "online"))?;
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
