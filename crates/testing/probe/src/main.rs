//! Measures time and the network from inside a node. Every time that it prints is in nanoseconds.

mod code;
mod cpu;
mod disk;
mod durable;
mod faults;
mod kernel;
mod order;
mod pages;
mod rings;
mod sdk;
mod spread;
mod tcp;
mod timers;
mod triangle;
mod udp;
mod voice;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
enum Probe {
    /// Send every UDP datagram back
    Echo,
    /// Print the time of each of COUNT round trips to an echo
    RoundTrips { host: String, count: u32 },
    /// Send COUNT numbered datagrams at once, and print how long that took
    Burst { host: String, count: u32 },
    /// Print the number of each datagram of a burst as it came, once a second has passed without one
    Collect {
        /// Leave them in the socket until then
        #[arg(default_value_t = 0)]
        delay_ms: u64,
    },
    /// The triangle's first corner: in each round send to B, work for WORK_US, send to C, and wait for C
    TriangleA {
        b: String,
        c: String,
        rounds: u32,
        #[arg(default_value_t = 0)]
        work_us: u64,
    },
    /// Its second corner: forward everything to C
    TriangleB { c: String },
    /// Its third corner: print the rounds, and in how many B's message came first
    TriangleC { rounds: u32 },
    /// Make COUNT round trips to an echo at the second AT, in ROUNDS rounds two seconds apart, and then sleep
    Chatter {
        host: String,
        count: u32,
        at: u64,
        #[arg(default_value_t = 1)]
        rounds: u64,
    },
    /// For ROUNDS seconds, write to MIB of pages that other nodes have too, and check them
    Scribble { mib: usize, rounds: u64 },
    /// The highest rank of an order test: ROUNDS rounds with each number of ranks
    High {
        rounds: u64,
        ranks: Vec<u64>,
        #[arg(long)]
        varying: bool,
        #[arg(long, default_value_t = 0)]
        gap_us: u64,
    },
    /// A rank between the two others
    Mid { high: String },
    /// Its lowest rank
    Low { high: String },
    /// The INDEXth of the NODES ranks of the staggering test
    Stagger { index: u64, nodes: u64, rounds: u64 },
    /// The INDEXth of the NODES hosts that pass a token on from the second AT
    Spread { index: u64, nodes: u64, at: u64 },
    /// Hold CALLS voice calls for a second, from the second AT
    Call { peer: String, calls: u32, at: u64 },
    /// Wait in five ways, and print for each the way, the time asked and the time taken
    Timers,
    /// Print the wall clock
    Date,
    /// Print how long THREADS threads take, each doing about MILLIONS million instructions
    Spin {
        millions: u64,
        #[arg(default_value_t = 1)]
        threads: usize,
    },
    /// Hop between the CPUs, read the clock on each, and print the hops and how often it went back
    Hop { hops: usize },
    /// Send bytes over TCP to whoever connects, for as long as they listen
    Source {
        #[arg(long)]
        mptcp: bool,
    },
    /// Read from a source, and print its bits a second over WINDOW_MS that follow WARM_UP_MS
    Goodput {
        host: String,
        warm_up_ms: u64,
        window_ms: u64,
        #[arg(long)]
        mptcp: bool,
    },
    /// Open COUNT connections over the loopback, fill each, and print the bytes that they hold
    Hoard { count: usize },
    /// Print when each SYN of a connection to ADDRESS left, and when the connection failed
    Syns { address: std::net::Ipv4Addr },
    /// Send one frame of LENGTH bytes, which begins with START, in hexadecimal
    Frame { start: String, length: usize },
    /// Give every socket of a process the smallest receive buffer
    Shrink { process: i32 },
    /// Connect the network card ROUNDS times, each time to rings that are full of nonsense
    CorruptRings { rounds: u32 },
    /// Print how long COUNT system calls take
    SystemCalls { count: u32 },
    /// Rewrite a function COUNT times, and print what it and an untouched copy return
    Rewrite { count: u32 },
    /// Load a BPF program that gives every frame VERDICT, and pin it at PATH
    Bpf {
        hook: kernel::Hook,
        verdict: u32,
        path: String,
    },
    /// Open an io_uring
    IoUring,
    /// Send a line over the loopback by SCTP, and print it
    Sctp,
    /// Print the time of each of COUNT direct writes of BYTES to a file
    DiskWrites {
        path: PathBuf,
        bytes: usize,
        count: u32,
    },
    /// Print the wall clock and the TSC, which keeps to the timeline, COUNT times a second apart
    DateAndTsc { count: u32 },
    /// Print the wall clock COUNT times, each after a sleep and before some work
    Stamps { count: u32 },
    /// Store records in FOLDER, and assert that none is lost which WITNESS has heard of
    Keep {
        method: durable::Method,
        folder: PathBuf,
        witness: String,
    },
    /// Remember the last record that each program has acknowledged
    Witness,
    /// Report assertions through the Antithesis SDK. One fails, and one is not reached, unless --sound
    Sdk {
        #[arg(long)]
        sound: bool,
    },
}

fn main() -> Result<()> {
    match Probe::parse() {
        Probe::Echo => udp::echo(),
        Probe::RoundTrips { host, count } => udp::round_trips(&host, count),
        Probe::Burst { host, count } => udp::burst(&host, count),
        Probe::Collect { delay_ms } => udp::collect(Duration::from_millis(delay_ms)),
        Probe::TriangleA {
            b,
            c,
            rounds,
            work_us,
        } => triangle::a(&b, &c, rounds, work_us),
        Probe::TriangleB { c } => triangle::b(&c),
        Probe::TriangleC { rounds } => triangle::c(rounds),
        Probe::Chatter {
            host,
            count,
            at,
            rounds,
        } => udp::chatter(&host, count, at, rounds),
        Probe::High {
            rounds,
            ranks,
            varying,
            gap_us,
        } => order::high(&ranks, rounds, varying, Duration::from_micros(gap_us)),
        Probe::Scribble { mib, rounds } => pages::scribble(mib, rounds),
        Probe::Mid { high } => order::mid(&high),
        Probe::Low { high } => order::low(&high),
        Probe::Stagger {
            index,
            nodes,
            rounds,
        } => order::stagger(index - 1, nodes, rounds),
        Probe::Spread { index, nodes, at } => spread::run(index, nodes, Duration::from_secs(at)),
        Probe::Call { peer, calls, at } => voice::call(&peer, calls, Duration::from_secs(at)),
        Probe::Timers => timers::measure(),
        Probe::Date => timers::date(),
        Probe::Spin { millions, threads } => cpu::spin(millions, threads),
        Probe::Hop { hops } => cpu::hop(hops),
        Probe::Source { mptcp } => tcp::source(mptcp),
        Probe::Goodput {
            host,
            warm_up_ms,
            window_ms,
            mptcp,
        } => tcp::goodput(&host, warm_up_ms, window_ms, mptcp),
        Probe::Hoard { count } => tcp::hoard(count),
        Probe::Syns { address } => tcp::syns(address),
        Probe::Frame { start, length } => faults::send_frame(&start, length),
        Probe::Shrink { process } => faults::shrink_sockets(process),
        Probe::CorruptRings { rounds } => rings::corrupt(rounds),
        Probe::SystemCalls { count } => cpu::system_calls(count),
        Probe::Rewrite { count } => code::rewrite(count),
        Probe::Bpf {
            hook,
            verdict,
            path,
        } => kernel::pin_program(hook, verdict, &path),
        Probe::IoUring => kernel::open_ring(),
        Probe::Sctp => kernel::sctp(),
        Probe::DiskWrites { path, bytes, count } => disk::time_writes(&path, bytes, count),
        Probe::DateAndTsc { count } => timers::date_and_tsc(count),
        Probe::Stamps { count } => timers::stamps(count),
        Probe::Keep {
            method,
            folder,
            witness,
        } => durable::keep(method, &folder, &witness),
        Probe::Witness => durable::witness(),
        Probe::Sdk { sound } => {
            sdk::assert(sound);
            Ok(())
        }
    }
}
