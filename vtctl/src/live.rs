//! The commands that steer a live run.

use std::io::{self, Write};

use vtsim_control::Target;
use vtsim_plan::{NodeAction, Policy, Span, VirtualTime};
use vtsim_protocol::daemon::{self, Change, ExecNews, Request};

use crate::arguments::{Link, LiveNode, LiveRun, PolicyName};
use crate::exit::{Exit, Status, say};

pub fn target(run: &LiveRun) -> Target {
    run.folder.clone().map_or(Target::Dom0, Target::Folder)
}

pub fn ask(run: &LiveRun, request: Request) -> Result<daemon::Status, Exit> {
    Ok(vtsim_control::ask(&target(run), request, drop)??)
}

pub fn exec(node: &LiveNode, words: Vec<String>) -> Result<(), Exit> {
    relay(&node.run, Request::Exec(node.node.clone(), words), || {})
}

/// Passes on the output of a command in a node, and ends with its status.
pub fn relay(run: &LiveRun, request: Request, mut on_opened: impl FnMut()) -> Result<(), Exit> {
    let mut exited = None;
    let reply = vtsim_control::ask(&target(run), request, |news| {
        let relay = |out: &mut dyn Write, bytes: &[u8]| {
            drop(out.write_all(bytes).and_then(|()| out.flush()))
        };
        match news {
            ExecNews::Opened => on_opened(),
            ExecNews::Stdout(bytes) => relay(&mut io::stdout(), &bytes),
            ExecNews::Stderr(bytes) => relay(&mut io::stderr(), &bytes),
            ExecNews::Exited(status) => exited = Some(status),
        }
    });
    match exited {
        Some(0) => Ok(()),
        Some(status) => Err(Exit::silent(Status::OfCommand(status))),
        None => Ok(reply?.map(drop)?),
    }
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
    let status = ask(
        &target.run,
        Request::Change(Change::Node(target.node.clone(), action)),
    )?;
    let done = match action {
        NodeAction::Freeze => "frozen",
        NodeAction::Thaw => "thawed",
        NodeAction::Crash => "crashed",
        NodeAction::Restart => "restarted",
        NodeAction::Reboot => "told to reboot",
        NodeAction::Dilate(_) => "dilated",
        NodeAction::StepClock(_) | NodeAction::SetDrift(_) | NodeAction::FailDisk { .. } => {
            "changed"
        }
    };
    say(format!("{} {done} at {}", target.node, status.sys_lvt));
    Ok(())
}

pub fn link(arguments: &Link) -> Result<(), Exit> {
    let change = if let [first, second, ..] = &arguments.words[..] {
        let is_change = ["up", "down"].contains(&second.as_str()) || second.contains('=');
        let (ends, words) = arguments
            .words
            .split_at(if first.contains(':') && is_change {
                1
            } else {
                2
            });
        if words.is_empty() {
            return Err(Exit::new(
                Status::BadInput,
                "say what to change: up, down or KEY=VALUE",
            ));
        }
        let spell_out = |word: &String| match word.as_str() {
            "up" => "up=true".into(),
            "down" => "up=false".into(),
            "silent" => "silent=true".into(),
            _ => word.clone(),
        };
        let changes =
            vtsim_scenario::parse_link_change(&words.iter().map(spell_out).collect::<Vec<_>>());
        Change::Link(
            ends.into(),
            changes
                .map_err(|cause| Exit::new(Status::BadInput, cause))?
                .into(),
        )
    } else {
        Change::Partition(
            arguments
                .partition
                .iter()
                .map(|group| group.split(',').map(String::from).collect())
                .collect(),
        )
    };
    say(format!(
        "changed at {}",
        ask(&arguments.run, Request::Change(change))?.sys_lvt
    ));
    Ok(())
}

pub fn set(run: &LiveRun, policy: Option<PolicyName>, tick: Option<Span>) -> Result<(), Exit> {
    let policy = policy.map(|name| match name {
        PolicyName::Exact => Policy::Exact,
        PolicyName::Sfs => Policy::Sfs,
        PolicyName::Sts => Policy::Sts,
        PolicyName::Psx => Policy::Psx,
    });
    say(format!(
        "set at {}",
        ask(run, Request::Set { policy, tick })?.sys_lvt
    ));
    Ok(())
}

pub fn in_dom0(request: Request, done: &str) -> Result<(), Exit> {
    say(format!(
        "{done} at {}",
        ask(&LiveRun::default(), request)?.sys_lvt
    ));
    Ok(())
}
