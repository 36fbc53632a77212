//! The commands that steer a live run.

use vtsim_plan::{NodeAction, Span, VirtualTime};
use vtsim_protocol::daemon::{self, Request};
use vtsim_runner::Target;

use crate::arguments::{LiveNode, LiveRun};
use crate::exit::{Exit, say};

pub fn ask(run: &LiveRun, request: Request) -> Result<daemon::Status, Exit> {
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

pub fn act(target: &LiveNode, action: NodeAction) -> Result<(), Exit> {
    let status = ask(&target.run, Request::Node(target.node.clone(), action))?;
    let done = match action {
        NodeAction::Freeze => "frozen",
        NodeAction::Thaw => "thawed",
        NodeAction::Crash => "crashed",
        NodeAction::Restart => "restarted",
        NodeAction::Dilate(_) => "dilated",
    };
    say(format!("{} {done} at {}", target.node, status.sys_lvt));
    Ok(())
}
