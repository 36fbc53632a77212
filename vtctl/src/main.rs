//! The command line.

mod arguments;
mod exit;
mod live;
mod scenarios;
mod setup;

use std::process::ExitCode;

use clap::Parser;
use vtsim_protocol::daemon::Request;

use arguments::{Arguments, Command};
use exit::Exit;

fn main() -> ExitCode {
    let result = match Arguments::parse().command {
        Command::Run(run) => scenarios::run(&run),
        Command::Check { file, json } => scenarios::check(&file, json),
        Command::Setup => setup::build(),
        Command::Doctor => setup::doctor(),
        Command::Lvt { node, json, run } => live::lvt(&run, node.as_deref(), json),
        Command::Pause(run) => live::steer(&run, Request::Pause),
        Command::Resume(run) => live::steer(&run, Request::Resume),
        Command::Advance { by, to, run } => live::advance(&run, by, to),
    };
    Exit::finish(result)
}
