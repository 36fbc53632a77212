//! The commands and their flags.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use vtsim_plan::{Dilation, Span, TICKS};
use vtsim_scenario::Setting;

/// Runs network scenarios on real Linux VMs in virtual time.
#[derive(Parser)]
#[command(name = "vtctl", version, after_help = EXIT_STATUS)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

/// More than any frame has.
pub const MAX_SNAPLEN: u32 = 1 << 18;

const EXIT_STATUS: &str =
    "Exit status: 0 passed, 1 failed, 2 bad input, 3 the rig failed, 130 interrupted.";

#[derive(Subcommand)]
pub enum Command {
    /// Run a scenario
    Run(Run),
    /// Run a scenario with seed after seed until it fails, and shrink the faults that did it
    Explore(Explore),
    /// Run a scenario for each combination of values and seeds
    Sweep(Sweep),
    /// Print a run's output and events in the order of virtual time
    Logs(Logs),
    /// Open a terminal in a live node; time moves only as its commands need
    Shell(Shell),
    /// Run a scenario's network in real time, between its portals
    Emulate(Common),
    /// Validate a scenario without booting anything
    Check {
        file: PathBuf,
        /// Print the scenario, with its defaults filled in, as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write the report.html of a run, a search or a sweep again
    Report {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Write a commented scenario to start from
    Init {
        #[arg(default_value = "scenario.toml")]
        file: PathBuf,
    },
    /// Write a scenario from a Compose file, a containerlab topology, a CORE session's XML or Shadow's configuration
    Import {
        file: PathBuf,
        /// The scenario's file, which must be new [default: standard output]
        #[arg(long, value_name = "SCENARIO")]
        out: Option<PathBuf>,
    },
    /// Fetch a scenario's docker:// images, even those that the cache has
    Pull { file: PathBuf },
    /// Build the rig ahead of time
    Setup {
        /// Also write what a package installs under /usr into this folder
        #[arg(long, value_name = "DIR", hide = true)]
        export: Option<PathBuf>,
        /// With it, the Xen and the daemon for a machine that runs this release of Debian
        #[arg(long, requires = "export", hide = true)]
        suite: Option<vtsim_rig::Suite>,
    },
    /// Show what the cache holds
    Cache {
        /// Empty it, so that the next run fetches Debian's newest packages and builds from them
        #[arg(long)]
        clear: bool,
    },
    /// Say what this machine lacks, and the fix
    Doctor,
    /// Show the clocks of a live run
    Lvt {
        /// Only this node
        node: Option<String>,
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        run: LiveRun,
    },
    /// Stop all clocks, at the time of the one that is furthest on
    Pause(LiveRun),
    /// Let a paused run go on
    Resume(LiveRun),
    /// Move all clocks to one time, and leave the run paused there
    Advance {
        /// How far, such as 250ms
        #[arg(value_parser = duration, required_unless_present = "to", conflicts_with = "to")]
        by: Option<Span>,
        /// The time to reach, such as 3s
        #[arg(long, value_parser = duration, value_name = "TIME")]
        to: Option<Span>,
        #[command(flatten)]
        run: LiveRun,
    },
    /// Take a live run back to an earlier time, and leave it paused there
    Rewind {
        /// The time to go back to, such as 3s
        #[arg(long, value_parser = duration, value_name = "TIME")]
        to: Span,
        #[command(flatten)]
        run: LiveRun,
    },
    /// Show each node's state, clock and CPU time, the frames held, and the speed
    Status {
        /// Refresh it every second until the run ends
        #[arg(long)]
        watch: bool,
        /// List every node, however many there are
        #[arg(long)]
        all: bool,
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        run: LiveRun,
    },
    /// Stop a node and its clock; frames for it are dropped
    Freeze(LiveNode),
    /// Let a frozen node go on; its clock jumps to the present
    Thaw(LiveNode),
    /// Stop a node for good, as a power cut would
    Crash(LiveNode),
    /// Boot a node afresh, in no virtual time, and start its commands again
    Restart(LiveNode),
    /// End a node's processes, write out its disks, and then restart it
    Reboot(LiveNode),
    /// Set how many nanoseconds of CPU move a node's clock by one
    Dilate {
        #[command(flatten)]
        node: LiveNode,
        /// Such as 10 or 0.5
        #[arg(value_parser = dilation)]
        factor: Dilation,
    },
    /// Run a command in a live node, and end with its status
    Exec {
        #[command(flatten)]
        node: LiveNode,
        #[arg(last = true, required = true, value_name = "COMMAND")]
        words: Vec<String>,
    },
    /// Change the scheduler's policy or tick
    #[command(arg_required_else_help = true)]
    Set {
        #[arg(long, value_enum)]
        policy: Option<PolicyName>,
        /// The longest turn on a CPU, such as 100us
        #[arg(long, value_parser = tick)]
        tick: Option<Span>,
        #[command(flatten)]
        run: LiveRun,
    },
    /// Put a domain that you made with xl into virtual time
    Join { domain: String },
    /// Return a joined domain to real time
    Leave { domain: String },
    /// Cut, heal or retune a link, or partition the nodes
    Link(Link),
}

#[derive(Args)]
#[command(after_help = "Examples:
  vtctl link client core down
  vtctl link client core up latency=5ms forward.loss=1%
  vtctl link r:eth1 down silent
  vtctl link --partition a,b --partition c
  vtctl link --heal")]
pub struct Link {
    /// The link's two ends or one NODE:INTERFACE, then `up`, `down` or KEY=VALUE for any link key
    #[arg(value_name = "A B CHANGE", num_args = 2.., required_unless_present_any = ["partition", "heal"])]
    pub words: Vec<String>,
    /// Nodes, with commas between, that reach only each other; repeat it for more groups
    #[arg(long, value_name = "NODES", conflicts_with_all = ["words", "heal"])]
    pub partition: Vec<String>,
    /// End the partition
    #[arg(long, conflicts_with = "words")]
    pub heal: bool,
    #[command(flatten)]
    pub run: LiveRun,
}

#[derive(Args)]
pub struct LiveNode {
    pub node: String,
    #[command(flatten)]
    pub run: LiveRun,
}

#[derive(Args)]
#[command(group(ArgGroup::new("captures").args(["pcap", "pcap_only"]).multiple(true)))]
pub struct Common {
    pub file: PathBuf,
    /// The folder for the results [default: the scenario's name, with .out]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Use this seed instead of the scenario's
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Change a key of the scenario, such as network.latency=5ms or node.client.memory=1GiB
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<Setting>,
    /// Write every frame's times to DIR/frames.csv
    #[arg(long)]
    pub frames: bool,
    /// Capture each interface's frames in DIR/nodes/NAME/INTERFACE.pcap
    #[arg(long)]
    pub pcap: bool,
    /// Capture only the interfaces of these nodes or groups
    #[arg(long, value_name = "NODE,…", value_delimiter = ',')]
    pub pcap_only: Vec<String>,
    /// Capture only the first N bytes of each frame
    #[arg(long, value_name = "N", requires = "captures", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SNAPLEN)))]
    pub snaplen: Option<u32>,
    /// Print only the summary
    #[arg(long, short)]
    pub quiet: bool,
}

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    pub common: Common,
    /// Write each TCP connection's window and round-trip time to DIR/tcp.csv
    #[arg(long)]
    pub tcp: bool,
    /// Wait at time 0 for `advance` or `resume`
    #[arg(long)]
    pub paused: bool,
    /// Run to this time, such as 8.2s, and wait there paused
    #[arg(long, value_name = "TIME", value_parser = duration, conflicts_with = "paused")]
    pub until: Option<Span>,
    /// Run it twice, and name the first difference
    #[arg(long, conflicts_with_all = ["paused", "until"])]
    pub verify: bool,
    /// End the run soon after its first failure
    #[arg(long)]
    pub fail_fast: bool,
    /// Go no faster than this many virtual seconds for each real one
    #[arg(long, value_name = "FACTOR", value_parser = pace)]
    pub pace: Option<f64>,
    /// Split the nodes over N rigs on this machine, with mpirun
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub jobs: u16,
    #[arg(long, value_enum, default_value_t)]
    pub scheduler: Scheduler,
    #[arg(long, value_enum, default_value_t)]
    pub rig: RigKind,
    /// How frames get from node to node [default: direct in QEMU under nsx, else netfilter]
    #[arg(long, value_enum)]
    pub datapath: Option<Datapath>,
    /// How many CPUs Xen gets
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub cpus: u16,
    /// Run this shell script in the rig's Dom0; it prints to DIR/rig.log
    #[arg(long, value_name = "FILE", help_heading = "Debugging")]
    pub dom0_script: Option<PathBuf>,
    /// Put this program in the rig's Dom0
    #[arg(long, value_name = "FILE", help_heading = "Debugging")]
    pub dom0_program: Vec<PathBuf>,
}

#[derive(Args)]
pub struct ManyRuns {
    pub file: PathBuf,
    /// The folder for the results [default: the scenario's name, with .explore or .sweep]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// How many runs to have going at once [default: one for each core, as memory allows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub jobs: Option<u16>,
    /// Show no progress
    #[arg(long, short)]
    pub quiet: bool,
}

#[derive(Args)]
pub struct Explore {
    /// Stop after this many runs [default: 100, unless there is a --time]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub runs: Option<u64>,
    /// Stop after this much real time, such as 10min
    #[arg(long, value_parser = duration)]
    pub time: Option<Span>,
    /// Go on after a failure, and shrink one run for each cause
    #[arg(long)]
    pub keep_going: bool,
    /// Count the seeds up from this one [default: the scenario's]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Change a key of the scenario, such as chaos.until=30s or node.db.memory=1GiB
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<Setting>,
    /// Keep a failing seed's faults as they were drawn
    #[arg(long)]
    pub no_shrink: bool,
    /// Fail if an assertion that should hold at least once never did
    #[arg(long)]
    pub require_sometimes: bool,
    #[command(flatten)]
    pub many: ManyRuns,
}

#[derive(Args)]
#[command(after_help = "Example:
  vtctl sweep tcp.toml --set network.loss=0%,1%,2% --set node.client.env.CC=cubic,bbr --seeds 1..5")]
pub struct Sweep {
    /// A key of the scenario and its values; repeat it for more keys
    #[arg(long, value_name = "KEY=A,B")]
    pub set: Vec<Setting>,
    /// Such as 1..5, with both ends, or 1,4,9 [default: the scenario's]
    #[arg(long, value_name = "SEEDS")]
    pub seeds: Option<String>,
    /// Keep every run's folder in DIR/runs, and not only those of runs that fail
    #[arg(long)]
    pub keep: bool,
    #[command(flatten)]
    pub many: ManyRuns,
}

#[derive(Args)]
pub struct Logs {
    #[arg(value_name = "DIR")]
    pub folder: PathBuf,
    /// Only these nodes or groups, and the changes to the network
    #[arg(value_name = "NODE")]
    pub nodes: Vec<String>,
    /// Only from this time on, such as 8s
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub from: Option<Span>,
    /// Only up to this time
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub to: Option<Span>,
}

#[derive(Args)]
pub struct Shell {
    #[command(flatten)]
    pub node: LiveNode,
    /// Bring this program from the host, as gdb is brought by default; repeat it for more
    #[arg(long, value_name = "PROGRAM")]
    pub with: Vec<String>,
    /// Let gdb read this file or folder of the host's, at the same path; repeat it for more
    #[arg(long, value_name = "PATH")]
    pub source: Vec<PathBuf>,
    /// Make the node's CPU this many times faster while a command computes, so that little time passes
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    pub speed_up: u32,
    /// Run this in place of a shell
    #[arg(last = true, value_name = "COMMAND")]
    pub words: Vec<String>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Scheduler {
    /// Least local virtual time first
    #[default]
    Nsx,
    /// Xen's credit scheduler, in ordinary time
    Credit,
    /// Xen's default scheduler, in ordinary time
    Credit2,
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum RigKind {
    /// QEMU, counting one nanosecond for each instruction
    #[default]
    Exact,
    /// KVM or threaded QEMU: delays stay exact, CPU time and repeats do not
    Fast,
    /// The Xen that this Dom0 runs on
    Host,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Datapath {
    /// Xen is the nodes' network card, and Dom0 decides frames in batches
    Direct,
    /// Each frame goes through netback, a bridge and a netfilter queue in Dom0
    Netfilter,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum PolicyName {
    Exact,
    Sfs,
    Sts,
    Psx,
}

#[derive(Args, Default)]
pub struct LiveRun {
    /// The run's folder; leave it out in Dom0
    #[arg(long = "run", value_name = "DIR")]
    pub folder: Option<PathBuf>,
}

fn duration(text: &str) -> Result<Span, String> {
    vtsim_scenario::parse_duration(text).map_err(|predicate| format!("it {predicate}"))
}

fn dilation(text: &str) -> Result<Dilation, String> {
    vtsim_scenario::parse_dilation(text).map_err(|predicate| format!("it {predicate}"))
}

fn tick(text: &str) -> Result<Span, String> {
    let [least, most] = [*TICKS.start(), *TICKS.end()].map(Span::from_nanos);
    Some(duration(text)?)
        .filter(|tick| (least..=most).contains(tick))
        .ok_or(format!("it must be from {least} to {most}"))
}

fn pace(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|factor| (0.001..=1e6).contains(factor))
        .ok_or("it must be a number from 0.001 to 1000000".into())
}
