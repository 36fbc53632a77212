//! Each benchmark prints a table, draws its plot if it has one, and ends with one line of JSON.

mod cards;
mod durable;
mod findings;
mod growth;
mod jobs;
mod manet;
mod median;
mod memory;
mod model;
mod order;
mod peering;
mod phold;
mod plain;
mod radios;
mod ranks;
mod results;
mod rewind;
mod rig;
mod routers;
mod run;
mod scale;
mod search;
mod soak;
mod software;
mod speed;
mod stt;
mod triangle;
mod worm;

use std::path::{self, PathBuf};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

#[derive(Parser)]
#[command(name = "scripts/bench")]
struct Arguments {
    name: Benchmark,
    /// Fewer nodes, less work and one run of each: to see that it runs, not for its figures
    #[arg(long)]
    quick: bool,
    /// For `speed`, `routers`, `scale` and `search`: time its jobs with this vtctl too, such as that of an older release
    #[arg(long, value_name = "VTCTL")]
    against: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Benchmark {
    /// Messages that overtake their cause, under each scheduler
    Triangle,
    /// The spread of the clocks under each policy
    Stt,
    /// Errors of order with constant delay, from 8 to 128 nodes, and once with MPI
    Cnd,
    /// The same with varying delay
    Vnd,
    /// A token's spread through 64 nodes, at two ticks and under load
    Worm,
    /// Message order and voice calls on an ad hoc network of 64 nodes, against theory
    Manet,
    /// UDP from one radio, from two in range and from two hidden ones, against ns-3's Wi-Fi
    Radios,
    /// Usual jobs, frames, boot and CPU, against the loopback and Xen with nothing of ours
    Speed,
    /// Each further node's memory and boot, and a frame's cost and the order of messages among 4,000 nodes
    Scale,
    /// Memory and real time of the example with 1,000 Serf agents
    Serf,
    /// Default nodes against theory: links up to 10 Gbit, Reno under loss, and DCTCP's queue
    Cards,
    /// The memory of 64 routers, what an idle interface adds to a frame, and the kernels' boots
    Routers,
    /// The start after a program has changed, with a large image and with disks, and Python's memory
    Software,
    /// Two rigs against one on CPU-bound nodes, and the cost of a window
    Ranks,
    /// Batched peering against one frame in each datagram
    Peering,
    /// Parallel simulations under PSX and under Xen's own schedulers
    Phold,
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
    /// Time and memory at a usual size, and at ten times that
    Growth,
    /// A million frames in a virtual day, 50 runs, 50 restarts and gigabytes of output
    Soak,
    /// What a try, shrinking and a rewind cost, two jobs against one, and memory and disk over 2,000 tries
    Search,
    /// Searches of real software: Redis with Sentinel must fail, and etcd must not
    Findings,
    /// Programs that store their records correctly must pass 500 runs under all faults
    Durable,
}

fn main() -> Result<()> {
    let Arguments {
        name,
        quick,
        against,
    } = Arguments::parse();
    ensure!(
        against.is_none()
            || matches!(
                name,
                Benchmark::Speed | Benchmark::Routers | Benchmark::Scale | Benchmark::Search
            ),
        "only speed, routers, scale and search take --against"
    );
    let against = against.map(path::absolute).transpose()?;
    if let Some(vtctl) = &against {
        ensure!(vtctl.is_file(), "there is no program {}", vtctl.display());
    }
    let medians = |measure: &dyn Fn() -> Result<Figures>| {
        median::of_figures(median::runs(quick), measure).map(Into::into)
    };
    let results = match name {
        Benchmark::Triangle => triangle::all(quick),
        Benchmark::Stt => stt::all(quick),
        Benchmark::Cnd => order::constant(quick),
        Benchmark::Vnd => order::varying(quick),
        Benchmark::Worm => worm::all(quick),
        Benchmark::Manet => manet::all(quick),
        Benchmark::Radios => radios::all(quick),
        Benchmark::Speed => speed::all(quick, against.as_deref()),
        Benchmark::Scale => scale::all(quick, against.as_deref()),
        Benchmark::Serf => scale::serf_example(quick),
        Benchmark::Cards => cards::all(quick),
        Benchmark::Routers => routers::all(quick, against.as_deref()),
        Benchmark::Software => software::all(quick),
        Benchmark::Ranks => medians(&|| ranks::all(quick)),
        Benchmark::Peering => medians(&|| peering::all(quick)),
        Benchmark::Phold => phold::all(quick),
        Benchmark::Example => medians(&rig::example),
        Benchmark::Leaps => medians(&rig::leaps),
        Benchmark::Fast => medians(&rig::fast),
        Benchmark::Model => model::all(quick).map(Into::into),
        Benchmark::Timekeeper => rig::timekeeper().map(Into::into),
        Benchmark::Growth => growth::all(quick),
        Benchmark::Soak => soak::all(quick),
        Benchmark::Search => search::all(quick, against.as_deref()),
        Benchmark::Findings => findings::all(quick),
        Benchmark::Durable => durable::all(quick),
    }?;
    results.publish(&format!("{name:?}").to_lowercase())
}

type Figures = Vec<(String, f64)>;
