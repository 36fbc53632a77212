//! The commands that read and steer a live run.

use serde_json::{Map, json};
use vtsim_plan::{Span, VirtualTime};
use vtsim_protocol::daemon::{self, Request};
use vtsim_runner::Target;

use crate::arguments::LiveRun;
use crate::exit::{Exit, Status, say};

fn ask(run: &LiveRun, request: Request) -> Result<daemon::Status, Exit> {
    let target = run.folder.clone().map_or(Target::Dom0, Target::Folder);
    Ok(vtsim_runner::ask(&target, request)??)
}

pub fn steer(run: &LiveRun, request: Request) -> Result<(), Exit> {
    let status = ask(run, request)?;
    let state = if status.paused {
        "paused at"
    } else {
        "running from"
    };
    say(format!("{state} {}", status.sys_lvt));
    Ok(())
}

pub fn advance(run: &LiveRun, by: Option<Span>, to: Option<Span>) -> Result<(), Exit> {
    match to {
        Some(time) => steer(run, Request::AdvanceTo(VirtualTime::ZERO + time)),
        None => steer(run, Request::AdvanceBy(by.unwrap_or_default())),
    }
}

pub fn lvt(run: &LiveRun, only: Option<&str>, as_json: bool) -> Result<(), Exit> {
    let mut status = ask(run, Request::Status)?;
    if let Some(name) = only {
        status
            .nodes
            .retain(|node| node.name.eq_ignore_ascii_case(name));
        if status.nodes.is_empty() {
            return Err(Exit::new(
                Status::BadInput,
                format!("the run has no node {name:?}"),
            ));
        }
    }
    if as_json {
        let entry = |node: &daemon::NodeStatus| {
            (
                node.name.clone(),
                json!({"lvt_ns": node.lvt, "vcpus": node.vcpus}),
            )
        };
        let nodes: Map<_, _> = status.nodes.iter().map(entry).collect();
        say(json!({"sys_lvt_ns": status.sys_lvt, "nodes": nodes}));
        return Ok(());
    }
    let width = status
        .nodes
        .iter()
        .map(|node| node.name.len())
        .fold("SYS-LVT".len(), Ord::max);
    say(format!("{:width$}  {}", "SYS-LVT", status.sys_lvt));
    for node in &status.nodes {
        say(format!("{:width$}  {}", node.name, node.lvt));
    }
    Ok(())
}
