//! Creates and destroys the nodes' domains with `xl`.

use std::ffi::OsStr;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use vtsim_channel::Port;
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;
use vtsim_protocol::daemon::Job;
use xenstore_rs::Xs;
use xenstore_rs::unix::XsUnix;

/// The timer slop is the least by which Linux puts a timer in the future; its default is 100 µs.
/// The TSC needs no watchdog, whose timer would wake the node twice a second.
const KERNEL_ARGUMENTS: &str = "console=hvc0 panic=-1 mitigations=off random.trust_cpu=on \
    xen_timer_slop=1000 tsc=reliable xen_netfront.max_queues=1";

pub struct Created {
    pub domain: DomainId,
    pub console_port: Port,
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

fn domain_name(id: NodeId) -> String {
    format!("vtsim-{}", id.0 + 1)
}

fn configuration(job: &Job, id: NodeId) -> Result<String> {
    let node = job.plan.node(id);
    let files = job
        .boot_files
        .get(node.image)
        .context("the job lacks an image")?;
    Ok(format!(
        "type = \"pv\"\nname = \"{}\"\nmemory = {}\nvcpus = {}\nkernel = {}\nramdisk = {}\n\
         cmdline = {}\nvif = [\"mac={},script=vif-vtsim\"]\n",
        domain_name(id),
        node.memory_mib.context("the plan gives no memory")?,
        node.vcpus,
        quoted(&files.kernel)?,
        quoted(&files.initramfs)?,
        quoted(format!("{KERNEL_ARGUMENTS} {}", node.kernel_args))?,
        id.mac(),
    ))
}

async fn xl(arguments: &[&str]) -> Result<()> {
    let output = Command::new("xl")
        .args(arguments)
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
pub async fn create(job: &Job, id: NodeId, old: Option<DomainId>) -> Result<Created> {
    if let Some(old) = old {
        destroy(old).await?;
    }
    let path = format!("/run/vtsim/{}.cfg", domain_name(id));
    std::fs::write(&path, configuration(job, id)?).with_context(|| path.clone())?;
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
    })
}

pub async fn destroy(domain: DomainId) -> Result<()> {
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
