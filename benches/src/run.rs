//! Runs a scenario, as a rule with the vtctl that was built beside this program.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;
use tempfile::TempDir;

pub const SCHEDULERS: [&str; 3] = ["nsx", "credit", "credit2"];

/// With these variables, no saved rig is kept or used.
pub const FROM_COLD: &[(&str, &str)] = &[("VTSIM_SAVED_GIB", "0")];

pub struct Run {
    folder: TempDir,
    pub lines: Lines,
}

/// What a program printed, with the real seconds from its start to each line.
pub struct Lines(Vec<(f64, String)>);

impl Lines {
    /// Up to the end, or to where `is_enough`.
    pub fn read(output: impl Read, is_enough: impl Fn(&Self) -> bool) -> Result<Self> {
        let (began, mut lines) = (Instant::now(), Self(Vec::new()));
        for line in BufReader::new(output).split(b'\n') {
            let text = String::from_utf8_lossy(&line?).trim().into();
            lines.0.push((began.elapsed().as_secs_f64(), text));
            if is_enough(&lines) {
                break;
            }
        }
        Ok(lines)
    }

    pub fn times_of<'a>(&'a self, line: &'a str) -> impl Iterator<Item = f64> + 'a {
        self.0
            .iter()
            .filter(move |(_, text)| text == line)
            .map(|(time, _)| *time)
    }

    /// With several nodes, each line begins with its node's name.
    pub fn times_of_ending<'a>(&'a self, ending: &'a str) -> impl Iterator<Item = f64> + 'a {
        let lines = self
            .0
            .iter()
            .filter(move |(_, text)| text.ends_with(ending));
        lines.map(|(time, _)| *time)
    }

    pub fn last_time_of(&self, line: &str) -> Result<f64> {
        let tail = || {
            self.0[self.0.len().saturating_sub(20)..]
                .iter()
                .map(|(_, text)| text.as_str())
                .collect::<Vec<_>>()
                .join("\n")
        };
        self.times_of(line)
            .last()
            .with_context(|| format!("no line {line:?}; the last were:\n{}", tail()))
    }

    pub fn begin_to_end(&self) -> Result<f64> {
        Ok(self.last_time_of("end")? - self.last_time_of("begin")?)
    }
}

pub fn beside(name: &str) -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name(name))
}

fn quoted_path(program: &str) -> Result<String> {
    Ok(Value::from(beside(program)?.to_string_lossy()).to_string())
}

/// Puts the probe's path in place of `PROBE`.
pub fn with_programs(scenario: &str) -> Result<String> {
    Ok(scenario.replace("PROBE", &quoted_path("vtsim-probe")?))
}

/// The first node runs the `commands`, in which `launch N PROGRAM` starts N ranks.
pub fn mpi_scenario(nodes: impl ToString, program: &str, commands: &str) -> Result<String> {
    Ok(include_str!("../mpi/launch.toml")
        .replace("RANKS", &nodes.to_string())
        .replace("COMMANDS", commands)
        .replace("PROGRAM", &quoted_path(program)?))
}

/// Those on each line.
pub fn numbers(text: &str) -> Result<Vec<Vec<u64>>> {
    let parse = |line: &str| {
        line.split_whitespace()
            .map(str::parse)
            .collect::<Result<_, _>>()
            .with_context(|| format!("a guest printed {line:?}"))
    };
    text.lines().map(parse).collect()
}

/// The start of the section of `nNUMBER`. Experiments that all use these share their saved rigs.
pub fn node(number: impl std::fmt::Display) -> String {
    format!("[[node]]\nname = 'n{number}'\nmemory = '64MiB'\nprograms = [PROBE]\n")
}

/// For figures in virtual time, which do not depend on what else the machine does.
pub fn two_at_a_time<J: Sync, T: Send>(
    jobs: &[J],
    work: impl Fn(&J) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let queue = Mutex::new(jobs.iter().enumerate());
    let next = || queue.lock().ok()?.next();
    let worker = || {
        std::iter::from_fn(next)
            .map(|(index, job)| Ok((index, work(job)?)))
            .collect::<Result<Vec<_>>>()
    };
    let mut done = thread::scope(|scope| -> Result<_> {
        let other = scope.spawn(worker);
        let mut done = worker()?;
        done.extend(other.join().map_err(|_| anyhow!("a run panicked"))??);
        Ok(done)
    })?;
    done.sort_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}

impl Run {
    pub fn passing(scenario: &str, flags: &[&str]) -> Result<Self> {
        Self::with_environment(scenario, flags, &[])
    }

    /// In ordinary time an instruction takes a nanosecond, so under NSX the nodes get such CPUs too.
    pub fn under(scheduler: &str, scenario: &str) -> Result<Self> {
        let scenario = match scheduler {
            "nsx" => scenario.replace("[[node]]\n", "[[node]]\ndilation = 0.25\n"),
            _ => scenario.into(),
        };
        Self::passing(&scenario, &["--scheduler", scheduler])
    }

    /// With no help from a saved rig.
    pub fn from_cold(scenario: &str) -> Result<Self> {
        Self::with_environment(scenario, &[], FROM_COLD)
    }

    pub fn with_environment(
        scenario: &str,
        flags: &[&str],
        variables: &[(&str, &str)],
    ) -> Result<Self> {
        Self::by(&beside("vtctl")?, scenario, flags, variables)
    }

    pub fn by(
        vtctl: &Path,
        scenario: &str,
        flags: &[&str],
        variables: &[(&str, &str)],
    ) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("bench.toml"), with_programs(scenario)?)?;
        let errors = folder.path().join("stderr");
        let mut vtctl = Command::new(vtctl)
            .args(["run", "bench.toml"])
            .args(flags)
            .envs(variables.iter().copied())
            .current_dir(&folder)
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&errors)?)
            .spawn()?;
        let lines = Lines::read(vtctl.stdout.take().context("no pipe")?, |_| false)?;
        let status = vtctl.wait()?;
        ensure!(
            status.success(),
            "vtctl ended with {status}; its files are in {}\n{}",
            folder.keep().display(),
            fs::read_to_string(errors)?
        );
        let run = Self { folder, lines };
        eprintln!(
            "bench: a run took {:.1} s, after {:.1} s of booting",
            run.number("/wall_s/run")?,
            run.number("/wall_s/boot")?
        );
        Ok(run)
    }

    pub fn out(&self) -> PathBuf {
        self.folder.path().join("bench.out")
    }

    /// The numbers on each line of one of a node's files.
    pub fn rows(&self, node: &str, file: &str) -> Result<Vec<Vec<u64>>> {
        numbers(&fs::read_to_string(
            self.out().join("nodes").join(node).join(file),
        )?)
    }

    /// A number from summary.json.
    pub fn number(&self, pointer: &str) -> Result<f64> {
        let summary: Value = serde_json::from_slice(&fs::read(self.out().join("summary.json"))?)?;
        summary
            .pointer(pointer)
            .and_then(Value::as_f64)
            .with_context(|| format!("no {pointer}"))
    }
}
