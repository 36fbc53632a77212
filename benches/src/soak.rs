//! Long runs. No frame may be late or unaccounted for, and memory must stay flat.

use std::fs;

use anyhow::{Context, Result, ensure};

use crate::memory::{children, host_memory, note_growth, watched};
use crate::results::Results;
use crate::run::{Run, node};

/// Prints the daemon's memory, and all that is in use in Dom0.
const IN_DOM0: &str = r#"while sleep 0.25; do
    echo soak $(awk '/^VmRSS/ { print $2 }' /proc/$(pidof nnc-daemon)/status) $(free | awk '/^Mem/ { print $2 - $7 }')
done"#;

fn check_frames(run: &Run) -> Result<f64> {
    let count = |name: &str| run.number(&format!("/frames/{name}"));
    let fates = [
        "delivered",
        "in_flight",
        "dropped/loss",
        "dropped/queue",
        "dropped/no_path",
        "dropped/down",
    ];
    let accounted: f64 = fates.into_iter().map(count).sum::<Result<_>>()?;
    ensure!(count("late")? == 0.0, "frames were late");
    ensure!(count("sent")? == accounted, "frames are unaccounted for");
    count("delivered")
}

fn soak(results: &mut Results, row: &str, client: &str) -> Result<Run> {
    let script = tempfile::NamedTempFile::new()?;
    fs::write(&script, IN_DOM0)?;
    let scenario = format!(
        "stop = '2d'\n{}services = ['vtsim-probe echo']\n{}start = '1s'\n{client}",
        node(1),
        node(2)
    );
    let flags = [
        "--quiet",
        "--dom0-script",
        script.path().to_str().context("TMPDIR is not UTF-8")?,
    ];
    let (run, on_host) = watched(host_memory, || Run::passing(&scenario, &flags))?;
    let log = fs::read_to_string(run.out().join("rig.log"))?;
    let sample = |line: &str| {
        let (daemon, all) = line.trim().strip_prefix("soak ")?.split_once(' ')?;
        Some([daemon.parse().ok()?, all.parse().ok()?])
    };
    results.cell(row, "frames", check_frames(&run)?);
    results.cell(row, "virtual_s", run.number("/virtual_ns")? / 1e9);
    results.cell(row, "wall_s", run.number("/wall_s/run")?);
    note_growth(results, row, ["vtctl", "qemu"], &on_host)?;
    note_growth(
        results,
        row,
        ["daemon", "dom0"],
        &log.lines().filter_map(sample).collect::<Vec<_>>(),
    )?;
    Ok(run)
}

fn day(results: &mut Results, rounds: u32) -> Result<()> {
    let client = format!(
        "run = 'for _ in $(seq {rounds}); do vtsim-probe round-trips n1 500 | wc -l; sleep 85.4; done'"
    );
    let answered: u64 = soak(results, "a day", &client)?
        .rows("n2", "stdout")?
        .concat()
        .iter()
        .sum();
    ensure!(
        answered == 500 * u64::from(rounds),
        "the guest saw only {answered} answers"
    );
    Ok(())
}

fn restarts(results: &mut Results, count: u32) -> Result<()> {
    let events = (1..=count).map(|n| {
        format!(
            "[[event]]\nat = '{}s'\nnode = 'n1'\naction = 'restart'\n",
            2 * n
        )
    });
    let client = format!(
        "run = 'for _ in $(seq {count}); do sleep 2; vtsim-probe round-trips n1 2; done'\n"
    );
    soak(results, "restarts", &(client + &events.collect::<String>())).map(drop)
}

fn output(results: &mut Results, megabytes: u64) -> Result<()> {
    let run = soak(
        results,
        "output",
        &format!("run = 'dd if=/dev/zero bs=1000000 count={megabytes}'"),
    )?;
    let kept = fs::metadata(run.out().join("nodes/n2/stdout"))?.len();
    ensure!(kept == megabytes * 1_000_000, "only {kept} bytes were kept");
    Ok(())
}

fn runs(results: &mut Results, count: u32) -> Result<()> {
    let (mut frames, mut samples, temporary) = (0.0, Vec::new(), tempfile::tempdir()?);
    let variables = [(
        "TMPDIR",
        temporary.path().to_str().context("TMPDIR is not UTF-8")?,
    )];
    // So that whatever a run leaves behind becomes a child of this process.
    nix::sys::prctl::set_child_subreaper(true)?;
    for _ in 0..count {
        let (run, memory) = watched(host_memory, || {
            Run::with_environment(include_str!("../../examples/ping.toml"), &[], &variables)
        })?;
        frames += check_frames(&run)?;
        samples.extend(memory);
        ensure!(children("self").is_empty(), "a process was left behind");
        ensure!(
            fs::read_dir(&temporary)?.count() == 0,
            "a file was left behind"
        );
    }
    results.cell("runs", "frames", frames);
    note_growth(results, "runs", ["vtctl", "qemu"], &samples)
}

pub fn all(quick: bool) -> Result<Results> {
    let mut results = Results::default();
    runs(&mut results, if quick { 5 } else { 50 })?;
    restarts(&mut results, if quick { 8 } else { 50 })?;
    output(&mut results, if quick { 1000 } else { 4000 })?;
    day(&mut results, if quick { 100 } else { 1000 })?;
    Ok(results)
}
