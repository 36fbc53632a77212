//! Runs each combination of the given models, modes and loads, and prints a line for each: events,
//! infections, digest, rollbacks and nanoseconds.

mod parallel;

use std::time::Instant;

use clap::{Parser, value_parser};
use mpi::traits::Communicator;
use vtsim_pdes::{Kind, Mode, Model, Outcome, Time, sequential};

#[derive(Parser)]
struct Arguments {
    #[arg(long, value_enum, value_delimiter = ',', default_value = "phold")]
    models: Vec<Kind>,
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "conservative"
    )]
    modes: Vec<Mode>,
    /// Further instructions for each event of every fourth rank
    #[arg(long, value_delimiter = ',', default_value = "0")]
    extra_work: Vec<u32>,
    /// On each rank
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=100_000))]
    processes: u32,
    /// Messages, or people, that each process starts with
    #[arg(long, default_value_t = 100)]
    messages: u32,
    /// The percentage of events that stay on their rank
    #[arg(long, default_value_t = 95, value_parser = value_parser!(u8).range(..=100))]
    locality: u8,
    #[arg(long, default_value_t = 1.0)]
    lookahead: f64,
    #[arg(long, default_value_t = 10.0)]
    end: f64,
    /// Sleep between polls, and so give the CPU up under any scheduler
    #[arg(long)]
    sleep: bool,
    /// Do what this many ranks would, in one process and without MPI
    #[arg(long, value_name = "RANKS", value_parser = value_parser!(u32).range(1..=1000))]
    sequential: Option<u32>,
}

impl Arguments {
    fn jobs(&self, ranks: u32) -> Vec<(Model, Mode)> {
        let mut jobs = Vec::new();
        for &kind in &self.models {
            for &mode in &self.modes {
                let model = |&extra_work| Model {
                    kind,
                    ranks,
                    processes: self.processes,
                    messages: self.messages,
                    locality: f64::from(self.locality) / 100.0,
                    lookahead: self.lookahead,
                    end: Time::from_units(self.end),
                    extra_work,
                };
                jobs.extend(self.extra_work.iter().map(|work| (model(work), mode)));
            }
        }
        jobs
    }
}

fn print(outcome: Outcome, rollbacks: u64, began: Instant) {
    let Outcome {
        events,
        infections,
        digest,
    } = outcome;
    println!(
        "{events} {infections} {digest} {rollbacks} {}",
        began.elapsed().as_nanos()
    );
}

fn main() {
    let arguments = Arguments::parse();
    if let Some(ranks) = arguments.sequential {
        for (model, _) in arguments.jobs(ranks) {
            let began = Instant::now();
            print(sequential(&model), 0, began);
        }
        return;
    }
    let universe = mpi::initialize().expect("MPI starts only once");
    let world = universe.world();
    let peers = parallel::Peers::connect(&world, arguments.sleep);
    for (model, mode) in arguments.jobs(world.size().cast_unsigned()) {
        if let Some((outcome, rollbacks, began)) = peers.simulate(&model, mode) {
            print(outcome, rollbacks, began);
        }
    }
    vtsim_psx::leave();
}
