//! What a search costs.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::memory::{children, host_memory, note_growth, watched};
use crate::results::Results;
use crate::run::{beside, with_programs};
use crate::{median, rewind};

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
    vtctl: PathBuf,
}

impl Search {
    pub fn new(scenario: &str) -> Result<Self> {
        Self::by(&beside("vtctl")?, scenario)
    }

    fn by(vtctl: &Path, scenario: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("bench.toml"), with_programs(scenario)?)?;
        Ok(Self {
            folder,
            vtctl: vtctl.into(),
        })
    }

    pub fn out(&self) -> PathBuf {
        self.folder.path().join("bench.explore")
    }

    /// It must end with this status. Returns the real seconds of the whole command.
    pub fn run(&self, flags: &str, status: i32) -> Result<f64> {
        let began = Instant::now();
        let output = Command::new(&self.vtctl)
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

/// The example with its assertions written out, since an older release has no `vt-assert`.
fn for_any_release(example: &str) -> String {
    let function = r#"check() { echo "{\"$1\": \"$2\", \"condition\": $3}" >>$VT_ASSERT; }"#;
    let script = format!("run = '''\n{function}\n");
    (example.replace("run = '''\n", &script)).replace("vt-assert ", "check ")
}

/// The real seconds that one more try adds to a search with one job, as the mean over `seeds`.
fn try_s(vtctl: &Path, scenario: &str, seeds: u32) -> Result<f64> {
    let search = Search::by(vtctl, scenario)?;
    let with = |runs: u32| search.run(&format!("--jobs 1 --runs {runs}"), 0);
    // This saves the rig.
    with(1)?;
    Ok((with(1 + seeds)? - with(1)?) / f64::from(seeds))
}

/// The real seconds that shrinking Sentinel's first failure adds to a search with one job, and its
/// number of tries. Another rig has other timing, so it may fail with another seed.
fn shrinking_s(vtctl: &Path) -> Result<[f64; 2]> {
    let sentinel = for_any_release(include_str!("../../examples/sentinel.toml"));
    let search = Search::by(vtctl, &sentinel)?;
    search.run("--runs 50 --no-shrink", 1)?;
    let flags = format!(
        "--jobs 1 --runs 1 --seed {}",
        search.found("/failures/0/seed")?
    );
    let without = search.run(&format!("{flags} --no-shrink"), 1)?;
    Ok([
        search.run(&flags, 1)? - without,
        search.number("/shrinking_runs")?,
    ])
}

/// A row for each of the figures, with their ratios to those of the vtctl that it is `against`.
fn add_rows<const N: usize>(
    results: &mut Results,
    rows: [&str; N],
    (rounds, against): (usize, Option<&Path>),
    measure: impl Fn(&Path) -> Result<[f64; N]>,
) -> Result<()> {
    let ours = beside("vtctl")?;
    let round = |_| Ok((measure(&ours)?, against.map(&measure).transpose()?));
    let all: Vec<_> = (0..rounds).map(round).collect::<Result<_>>()?;
    for (index, row) in rows.into_iter().enumerate() {
        results.cell(
            row,
            "ours",
            median::median(all.iter().map(|it| it.0[index])),
        );
        if against.is_some() {
            let pairs = || {
                all.iter()
                    .filter_map(|(ours, other)| Some((ours[index], (*other)?[index])))
            };
            results.cell(row, "reference", median::median(pairs().map(|it| it.1)));
            results.cell(row, "ratio", median::median(pairs().map(|it| it.0 / it.1)));
        }
    }
    Ok(())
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

pub fn all(quick: bool, against: Option<&Path>) -> Result<Results> {
    let (mut results, rounds) = (Results::default(), median::runs(quick));
    let etcd = &for_any_release(include_str!("../../examples/etcd-chaos.toml"));
    let seeds = if quick { [10, 1] } else { [50, 6] };
    for (row, scenario, seeds) in [
        ("a short try, s", SHORT, seeds[0]),
        ("a try of etcd, s", etcd, seeds[1]),
    ] {
        add_rows(&mut results, [row], (rounds, against), |vtctl| {
            try_s(vtctl, scenario, seeds).map(|it| [it])
        })?;
    }
    // It takes minutes.
    if !quick {
        let rows = ["shrinking Sentinel, s", "its tries"];
        add_rows(&mut results, rows, (1, against), shrinking_s)?;
    }
    rewind::add(&mut results, quick, against)?;
    let (search, runs) = (Search::new(SHORT)?, if quick { 20 } else { 200 });
    let rate = |jobs| -> Result<f64> {
        Ok(f64::from(runs) / search.run(&format!("--runs {runs} --jobs {jobs}"), 0)?)
    };
    results.compare("runs a second, 2 jobs and 1", rounds, || {
        Ok([rate(2)?, rate(1)?])
    })?;
    many_runs(&mut results, if quick { 100 } else { 2000 })?;
    Ok(results)
}
