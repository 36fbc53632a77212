//! Creates, lists and destroys domains as a Xen host does: with `xl` and xenstore.

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use vtsim_channel::Port;
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Boot;
use xenstore_rs::Xs;
use xenstore_rs::unix::XsUnix;

use super::domain::{Created, Origin, domain_config, domain_name, is_node_name};

pub struct Listed {
    pub domain: DomainId,
    pub name: String,
}

impl Listed {
    pub fn is_called(&self, word: &str) -> bool {
        self.name == word || word.parse() == Ok(self.domain.0)
    }
}

pub fn list() -> Result<Vec<Listed>> {
    let store = XsUnix::new().context("cannot reach xenstored")?;
    let describe = |number: Box<str>| {
        let name = store.read(&format!("/local/domain/{number}/name")).ok()?;
        Some(Listed {
            domain: DomainId(number.parse().ok()?),
            name: name.into(),
        })
    };
    Ok(store
        .directory("/local/domain")?
        .into_iter()
        .filter_map(describe)
        .collect())
}

/// Destroys the domains of a run, be it this daemon's or that of one that died.
pub async fn destroy_nodes() -> Result<()> {
    for listed in list()? {
        if is_node_name(&listed.name) {
            destroy(listed.domain).await?;
        }
    }
    Ok(())
}

/// A string in xl's configuration syntax.
fn quoted(text: impl AsRef<OsStr>) -> Result<String> {
    let text = text.as_ref();
    let plain = text
        .to_str()
        .filter(|text| !text.contains(char::is_control));
    let plain = plain.with_context(|| format!("xl cannot take {text:?}"))?;
    Ok(format!(
        "\"{}\"",
        plain.replace('\\', "\\\\").replace('"', "\\\"")
    ))
}

fn configuration(boot: &Boot, id: NodeId) -> Result<String> {
    let config = domain_config(boot, id)?;
    let card = |&id| format!("\"mac={},script=vif-vtsim\"", boot.interfaces.mac(id));
    let cards: Vec<_> = boot.interfaces.of(id).iter().map(card).collect();
    Ok(format!(
        "type = \"pv\"\nname = \"{}\"\nmemory = {}\nvcpus = {}\nkernel = {}\nramdisk = {}\n\
         cmdline = {}\nvif = [{}]\n",
        domain_name(id),
        config.memory_mib,
        config.vcpus,
        quoted(config.kernel)?,
        quoted(config.initramfs)?,
        quoted(config.arguments)?,
        cards.join(", "),
    ))
}

async fn xl(arguments: &[&str]) -> Result<()> {
    let output = Command::new("xl")
        .args(arguments)
        .kill_on_drop(true)
        .output()
        .await
        .context("cannot run xl")?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "xl {} failed: {}",
        arguments[0],
        errors.trim()
    );
    Ok(())
}

/// The domain is left paused, before its first instruction. An `old` one is destroyed first.
pub async fn create(boot: &Boot, id: NodeId, old: Option<DomainId>) -> Result<Created> {
    if let Some(old) = old {
        destroy(old).await?;
    }
    let path = format!("/run/vtsim/{}.cfg", domain_name(id));
    std::fs::write(&path, configuration(boot, id)?).with_context(|| path.clone())?;
    xl(&["create", "-q", "-p", "-e", &path]).await?;

    let store = XsUnix::new().context("cannot reach xenstored")?;
    let read = |domain: u32, key: &str| store.read(&format!("/local/domain/{domain}/{key}"));
    let listing = store.directory("/local/domain")?;
    let mut newest_first = listing
        .iter()
        .rev()
        .filter_map(|domain| domain.parse().ok());
    let domain = newest_first
        .find(|&domain| read(domain, "name").is_ok_and(|name| *name == domain_name(id)))
        .context("xl made no domain")?;
    Ok(Created {
        domain: DomainId(domain),
        console_port: Port(read(domain, "console/port")?.parse()?),
        terminal: Some(String::from(read(domain, "console/tty")?).into()),
        store: None,
        origin: Origin::Kernel,
    })
}

async fn destroy(domain: DomainId) -> Result<()> {
    xl(&["destroy", &domain.0.to_string()]).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_string() {
        assert_eq!(quoted(r#"/a "b"\"#).unwrap(), r#""/a \"b\"\\""#);
        assert!(quoted("/a\nkernel=").is_err());
    }
}
