//! The command line.

mod arguments;
mod cache;
mod check;
mod exit;
mod jobs;
mod live;
mod logs;
mod new_scenario;
mod pull;
mod run;
mod search;
mod setup;
mod shell;
mod signals;
mod status;

use std::process::ExitCode;

use clap::Parser;
use vtsim_plan::{NodeAction, VirtualTime};
use vtsim_protocol::daemon::Request;

use arguments::{Arguments, Command};
use exit::Exit;

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    Exit::finish(signals::end_at_once().and_then(|()| carry_out(command)))
}

fn carry_out(command: Command) -> Result<(), Exit> {
    match command {
        Command::Run(run) => run::run(&run),
        Command::Explore(explore) => search::explore(&explore),
        Command::Sweep(sweep) => search::sweep(&sweep),
        Command::Logs(logs) => logs::show(&logs),
        Command::Shell(shell) => shell::open(shell),
        Command::Emulate(common) => run::emulate(&common),
        Command::Check { file, json } => check::check(&file, json),
        Command::Report { folder } => run::report(&folder),
        Command::Init { file } => new_scenario::init(&file),
        Command::Import { file, out } => new_scenario::import(&file, out.as_deref()),
        Command::Pull { file } => pull::pull(&file),
        Command::Exec { node, words } => live::exec(&node, words),
        Command::Setup { export, suite } => setup::build(export.as_deref(), suite),
        Command::Cache { clear: false } => cache::show(),
        Command::Cache { clear: true } => cache::clear(),
        Command::Set { policy, tick, run } => live::set(&run, policy, tick),
        Command::Join { domain } => live::in_dom0(Request::Join(domain), "joined"),
        Command::Leave { domain } => live::in_dom0(Request::Leave(domain), "left"),
        Command::Doctor => setup::doctor(),
        Command::Lvt { node, json, run } => status::lvt(&run, node.as_deref(), json),
        Command::Pause(run) => live::steer(&run, Request::Pause),
        Command::Resume(run) => live::steer(&run, Request::Resume),
        Command::Advance { by, to, run } => live::advance(&run, by, to),
        Command::Rewind { to, run } => live::steer(&run, Request::Rewind(VirtualTime::ZERO + to)),
        Command::Status {
            watch,
            all,
            json,
            run,
        } => status::show(&run, watch, all, json),
        Command::Link(link) => live::link(&link),
        Command::Freeze(node) => live::act(&node, NodeAction::Freeze),
        Command::Thaw(node) => live::act(&node, NodeAction::Thaw),
        Command::Crash(node) => live::act(&node, NodeAction::Crash),
        Command::Restart(node) => live::act(&node, NodeAction::Restart),
        Command::Reboot(node) => live::act(&node, NodeAction::Reboot),
        Command::Dilate { node, factor } => live::act(&node, NodeAction::Dilate(factor)),
    }
}
