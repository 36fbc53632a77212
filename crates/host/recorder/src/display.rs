//! What the terminal shows during a run: a progress line, and the start of each node's output.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use vtsim_plan::{NodeId, Scenario, VirtualTime};
use vtsim_protocol::agent::Stream;
use vtsim_protocol::daemon::Status;
use vtsim_rig::logs::printable;

use crate::options::Options;
use crate::terminal::{ProgressLine, tell};

/// The terminal shows this much of each of a node's streams. The files have the rest.
const SHOWN_BYTES: usize = 16 << 10;

/// One stream of a node, as the terminal shows it.
#[derive(Clone, Default)]
struct Echo {
    /// The line that has not ended yet.
    line: Vec<u8>,
    /// How many the stream has had, shown or not.
    bytes: usize,
}

/// All that has been shown of the nodes' output.
#[derive(Clone, Default)]
pub struct Echoes(BTreeMap<(NodeId, Stream), Echo>);

pub struct Display<'a> {
    scenario: &'a Scenario,
    quiet: bool,
    /// What to say when the run first pauses, if it was told to stop on its way.
    pause_hint: Option<String>,
    progress: ProgressLine,
    booted: usize,
    pub echoes: Echoes,
    /// Whether the output that comes has been shown before, as it has in a rewind.
    is_muted: bool,
    /// Lines carry their node's name if several nodes have a `run`.
    name_width: Option<usize>,
}

impl<'a> Display<'a> {
    pub fn new(scenario: &'a Scenario, options: &Options) -> Self {
        let mut progress = ProgressLine::new(options.quiet);
        progress.postpone_log();
        let runners = || scenario.nodes.iter().filter(|node| node.run.is_some());
        Self {
            scenario,
            quiet: options.quiet,
            pause_hint: options.pause_at.filter(|&at| at > VirtualTime::ZERO).map(|at| {
                let run = format!("--run {}", shell_words::quote(&options.out.to_string_lossy()));
                format!("vtctl: paused at {at}; look with `vtctl shell NODE {run}`, and go on with `vtctl resume {run}`")
            }),
            progress,
            booted: 0,
            echoes: Echoes::default(),
            is_muted: false,
            name_width: runners()
                .map(|node| node.name.len())
                .max()
                .filter(|_| runners().count() > 1),
        }
    }

    pub fn begin(&mut self) {
        let nodes = self.scenario.nodes.len();
        self.progress.tell(&format!(
            "booting Xen and {nodes} node{}",
            if nodes == 1 { "" } else { "s" }
        ));
        self.progress.begin();
        self.progress.postpone_log();
        self.show_booted();
    }

    pub fn node_has_booted(&mut self) {
        // Any more are restarts.
        if self.booted < self.scenario.nodes.len() {
            self.booted += 1;
            self.show_booted();
        }
    }

    fn show_booted(&mut self) {
        self.progress.show(format!(
            "{} of {} nodes have booted",
            self.booted,
            self.scenario.nodes.len()
        ));
    }

    pub fn status(&mut self, status: &Status) {
        if let Some(hint) = self.pause_hint.take_if(|_| status.paused) {
            self.progress.suspend(|| tell(hint));
        }
        let seconds = Duration::from_nanos(status.sys_lvt.as_nanos()).as_secs_f64();
        let state = if status.paused {
            "paused at"
        } else {
            "virtual time"
        };
        self.progress.show(format!(
            "{state} {seconds:.3} s, {} frames",
            status.frames.sent
        ));
    }

    /// Shows no output until [`Display::end_rewind`].
    pub fn begin_rewind(&mut self, to: VirtualTime) {
        self.progress.tell(&format!("going back to {to}"));
        self.is_muted = true;
    }

    pub fn end_rewind(&mut self) {
        self.is_muted = false;
    }

    pub fn output(&mut self, id: NodeId, stream: Stream, bytes: &[u8], file: &Path) {
        if self.quiet || !matches!(stream, Stream::Stdout | Stream::Stderr) {
            return;
        }
        let mut echo = self.echoes.0.remove(&(id, stream)).unwrap_or_default();
        let room = SHOWN_BYTES.saturating_sub(echo.bytes);
        for &byte in bytes.iter().take(room) {
            match byte {
                b'\n' => self.print(id, stream, &std::mem::take(&mut echo.line)),
                _ => echo.line.push(byte),
            }
        }
        if echo.bytes <= SHOWN_BYTES && bytes.len() > room {
            echo.line.clear();
            self.print(
                id,
                Stream::Stderr,
                format!("(the rest is in {})", file.display()).as_bytes(),
            );
        }
        echo.bytes += bytes.len();
        self.echoes.0.insert((id, stream), echo);
    }

    /// A node's control characters do not reach the terminal, and a closed pipe does not end the run.
    fn print(&self, id: NodeId, stream: Stream, line: &[u8]) {
        if self.is_muted {
            return;
        }
        let text = printable(String::from_utf8_lossy(line));
        let name = &self.scenario.node(id).name;
        let prefix = self
            .name_width
            .map(|width| format!("{name:width$} | "))
            .unwrap_or_default();
        self.progress.suspend(|| match stream {
            Stream::Stdout => writeln!(io::stdout(), "{prefix}{text}").ok(),
            _ => writeln!(io::stderr(), "{prefix}{text}").ok(),
        });
    }
}

impl Drop for Display<'_> {
    fn drop(&mut self) {
        for (&(id, stream), echo) in self
            .echoes
            .0
            .iter()
            .filter(|(_, echo)| !echo.line.is_empty())
        {
            self.print(id, stream, &echo.line);
        }
    }
}
