//! What a search costs beyond its runs.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::median;
use crate::memory::{children, host_memory, note_growth, watched};
use crate::results::Results;
use crate::run::{Run, beside, with_programs};

/// The client prints `begin` when the faults' window opens.
const SHORT: &str = r#"
    [chaos]
    faults = ["delay", "clock", "slow"]
    from = "1s"
    until = "2s"
    [[node]]
    name = "server"
    programs = [PROBE]
    disks = { "/data" = "16MiB" }
    services = ["vtsim-probe echo", "while sleep 0.2; do date >>/data/log; sync; done"]
    [[node]]
    name = "client"
    programs = [PROBE]
    run = "sleep 1; echo begin; ping -q -c 100 -i 0.01 server; echo end"
"#;

/// One `vtctl explore`, in a folder that also has its temporary files.
pub struct Search {
    folder: TempDir,
}

impl Search {
    pub fn new(scenario: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("bench.toml"), with_programs(scenario)?)?;
        Ok(Self { folder })
    }

    pub fn out(&self) -> PathBuf {
        self.folder.path().join("bench.explore")
    }

    /// It must end with this status. Returns the real seconds of the whole command.
    pub fn run(&self, flags: &str, status: i32) -> Result<f64> {
        let began = Instant::now();
        let output = Command::new(beside("vtctl")?)
            .args(["explore", "bench.toml", "--quiet"])
            .args(flags.split(' '))
            .env("TMPDIR", self.folder.path())
            .current_dir(&self.folder)
            .stderr(Stdio::inherit())
            .output()?;
        let (seconds, printed) = (began.elapsed(), String::from_utf8_lossy(&output.stdout));
        ensure!(
            output.status.code() == Some(status),
            "vtctl ended with {}\n{printed}",
            output.status
        );
        eprintln!("bench: explore {flags} took {seconds:.1?}");
        Ok(seconds.as_secs_f64())
    }

    /// What `explore.json` has there.
    pub fn found(&self, pointer: &str) -> Result<Value> {
        let all: Value = serde_json::from_slice(&fs::read(self.out().join("explore.json"))?)?;
        let part = all.pointer(pointer).cloned();
        part.with_context(|| format!("no {pointer}"))
    }

    pub fn number(&self, pointer: &str) -> Result<f64> {
        self.found(pointer)?.as_f64().context("not a number")
    }
}

/// The example's client starts a second before the faults' window.
fn etcd() -> String {
    include_str!("../../examples/etcd-chaos.toml")
        .replace("    key=1000\n", "    key=1000; (sleep 1; echo begin) &\n")
        .replace("    done\n'''", "    done; echo end\n'''")
}

/// For one run, as the mean over the same seeds: what it adds to a search, its time from the
/// window's opening under `vtctl run`, and the restore that `vtctl run` begins with.
fn cost(scenario: &str, seeds: u32) -> Result<[f64; 4]> {
    let search = Search::new(scenario)?;
    let (mut own, mut restore) = (0.0, 0.0);
    for seed in 2..2 + seeds {
        let run = Run::passing(scenario, &["--seed", &seed.to_string()])?;
        own += run.lines.begin_to_end()?;
        restore += run.number("/wall_s/boot")?;
    }
    let with = |runs: u32| search.run(&format!("--jobs 1 --runs {runs}"), 0);
    let added = with(1 + seeds)? - with(1)?;
    let [added, own, restore] = [added, own, restore].map(|sum| sum / f64::from(seeds));
    Ok([added, own, restore, added / (1.2 * own + restore)])
}

/// In bytes. Files that vanish meanwhile count for nothing.
fn space_of(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    let own = fs::metadata(path).map_or(0, |file| file.blocks() * 512);
    own + entries.map(|entry| space_of(&entry.path())).sum::<u64>()
}

/// The memory of vtctl and of one QEMU, the search's space on disk, and vtctl's open files.
fn usage(folder: &Path) -> Option<[f64; 4]> {
    let [vtctl, qemu] = host_memory()?;
    let open = fs::read_dir(format!("/proc/{}/fd", children("self").pop()?)).ok()?;
    let open = Vec::from_iter(open.flatten().map(|entry| entry.path()));
    let has_no_name = |path: &&PathBuf| fs::metadata(path).is_ok_and(|file| file.nlink() == 0);
    let unnamed = open.iter().filter(has_no_name).map(|path| space_of(path));
    let disk = space_of(folder) + unnamed.sum::<u64>();
    Some([vtctl, qemu, disk as f64, open.len() as f64])
}

fn many_runs(results: &mut Results, runs: u32) -> Result<()> {
    let (search, row) = (Search::new(SHORT)?, "many runs");
    let work = || search.run(&format!("--runs {runs}"), 0);
    let (seconds, samples) = watched(|| usage(search.folder.path()), work)?;
    results.cell(row, "runs", runs.into());
    results.cell(row, "wall_s", seconds);
    results.cell(row, "left_kib", space_of(&search.out()) as f64 / 1024.0);
    ensure!(
        fs::read_dir(&search.folder)?.count() == 2,
        "a file was left behind"
    );
    note_growth(results, row, ["vtctl", "qemu", "disk", "files"], &samples)
}

pub fn all(quick: bool) -> Result<Results> {
    let (mut results, rounds) = (Results::default(), median::runs(quick));
    let seeds = if quick { [2, 1] } else { [20, 3] };
    for (row, scenario, seeds) in [("short", SHORT, seeds[0]), ("etcd", &etcd(), seeds[1])] {
        // This saves the rig.
        Run::passing(scenario, &[])?;
        let figures = median::of(rounds, || cost(scenario, seeds))?;
        let columns = ["in_search_s", "own_s", "restore_s", "of_allowed"];
        for (column, value) in columns.into_iter().zip(figures) {
            results.cell(row, column, value);
        }
    }
    let (search, runs) = (Search::new(SHORT)?, if quick { 6 } else { 100 });
    let rate = |jobs| -> Result<f64> {
        Ok(f64::from(runs) / search.run(&format!("--runs {runs} --jobs {jobs}"), 0)?)
    };
    results.compare("runs a second, 2 jobs and 1", rounds, || {
        Ok([rate(2)?, rate(1)?])
    })?;
    many_runs(&mut results, if quick { 20 } else { 1000 })?;
    Ok(results)
}
