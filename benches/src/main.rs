//! Each benchmark prints a table, and then the same figures as one line of JSON.

mod model;
mod rig;
mod run;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use serde_json::Value;

#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Arguments {
    name: Benchmark,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// Wall time and memory of the ping example
    Example,
    /// Three nodes that sleep an hour, against real time
    Leaps,
    /// The fast rig against the exact one, on two nodes with fixed work
    Fast,
    /// The network model alone: hops a second, memory, and the time to load a large topology
    Model,
    /// TimeKeeper's round trip of 634 µs, at three dilations
    Timekeeper,
}

fn main() -> Result<()> {
    let figures = match Arguments::parse().name {
        Benchmark::Example => rig::example(),
        Benchmark::Leaps => rig::leaps(),
        Benchmark::Fast => rig::fast(),
        Benchmark::Model => model::all(),
        Benchmark::Timekeeper => rig::timekeeper(),
    }?;
    for (name, value) in &figures {
        println!("{name:40} {value:12.3}");
    }
    let rounded = figures
        .into_iter()
        .map(|(name, value)| (name, (value * 1e3).round() / 1e3));
    println!("{}", rounded.collect::<Value>());
    Ok(())
}

type Figures = Vec<(String, f64)>;
