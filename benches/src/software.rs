//! What software costs: a program that has changed, Python, a large image, and a restore.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;
use vtsim_test_images::{Format, Image, Layer};

use crate::median;
use crate::results::Results;
use crate::run::{Run, beside};

/// An image of the full size has as many files as a large distribution.
const FILE_BYTES: usize = 64 << 10;
/// It reads the memory's figures while all these modules are loaded.
const PYTHON: &str = r#"python3 -c 'import asyncio, decimal, http.server, json, os, sqlite3, ssl; os.system("cp /proc/meminfo /out")'"#;

/// Nodes whose first words tell when time 0 has come.
fn nodes(count: u32, keys: &str, command: &str) -> String {
    let script = Value::from(format!("echo begin; {command}"));
    format!("[[node]]\nname = 'n'\ncount = {count}\n{keys}\nrun = {script}\n")
}

fn quoted(path: &Path) -> Value {
    path.to_string_lossy().into()
}

/// From vtctl's start, so reading the software counts too.
fn start_s(scenario: &str) -> Result<f64> {
    let run = Run::passing(scenario, &[])?;
    let mut times = run.lines.times_of_ending("begin");
    times.next().context("no node began")
}

fn changed_program(results: &mut Results, folder: &Path, count: u32, runs: usize) -> Result<()> {
    let program = folder.join("program");
    fs::copy(beside("vtsim-probe")?, &program)?;
    let scenario = nodes(count, &format!("programs = [{}]", quoted(&program)), "");
    start_s(&scenario)?;
    results.compare(&format!("start_of_{count}_changed_s"), runs, || {
        let unchanged = start_s(&scenario)?;
        let mut file = File::options().append(true).open(&program)?;
        file.write_all(&[1; 4096])?;
        drop(file);
        Ok([start_s(&scenario)?, unchanged])
    })?;
    Ok(())
}

/// A field of the /proc/meminfo that `command` copies.
fn memory_mib(keys: &str, command: &str, field: &str) -> Result<f64> {
    let run = Run::passing(&nodes(1, keys, command), &[])?;
    let text = fs::read_to_string(run.out().join("nodes/n1/out/meminfo"))?;
    let mut words = text.split_whitespace().skip_while(|word| *word != field);
    Ok(words.nth(1).context("no such field")?.parse::<f64>()? / 1024.0)
}

/// Writes an image of so many files of noise, and returns a node's keys for it.
fn image(folder: &Path, files: usize) -> Result<String> {
    let root = tempfile::tempdir_in(folder)?;
    let (mut noise, mut bytes) = (ChaCha8Rng::seed_from_u64(1), vec![0; FILE_BYTES]);
    fs::create_dir(root.path().join("etc"))?;
    for number in 0..files {
        let parent = root.path().join(format!("data/{}", number / 100));
        fs::create_dir_all(&parent)?;
        noise.fill_bytes(&mut bytes);
        fs::write(parent.join(number.to_string()), &bytes)?;
    }
    let path = folder.join(format!("{files}.tar"));
    Image::new([Layer::from_folder(root.path())]).write(Format::DockerSave, &path);
    Ok(format!("image = {}", quoted(&path)))
}

fn large_image(results: &mut Results, folder: &Path, mib: usize, runs: usize) -> Result<()> {
    let (empty, large) = (image(folder, 0)?, image(folder, (mib << 20) / FILE_BYTES)?);
    let (with_image, with_none) = (nodes(2, &large, ""), nodes(2, "", ""));
    results.single("first_start_with_image_s", start_s(&with_image)?);
    let free = |keys: &str| memory_mib(keys, "cp /proc/meminfo /out", "MemFree:");
    results.compare(&format!("memory_for_image_of_{mib}_mib"), 1, || {
        Ok([free(&empty)? - free(&large)?, 16.0])
    })?;
    start_s(&with_none)?;
    results.compare("second_start_with_image_s", runs, || {
        Ok([start_s(&with_image)?, start_s(&with_none)?])
    })?;
    Ok(())
}

fn restore(results: &mut Results, runs: usize) -> Result<()> {
    let keys = "programs = ['python3']\ndisks = { '/data' = '1GiB' }";
    let scenario = nodes(2, keys, "");
    start_s(&scenario)?;
    results.compare("start_of_2_with_disks_s", runs, || {
        Ok([start_s(&scenario)?, 1.0])
    })?;
    Ok(())
}

pub fn all(quick: bool) -> Result<Results> {
    let (count, image_mib) = if quick { (2, 64) } else { (8, 2048) };
    // Each start is short, so it takes more runs to tell.
    let runs = 4 * median::runs(quick) - 3;
    let (mut results, folder) = (Results::default(), tempfile::tempdir()?);
    changed_program(&mut results, folder.path(), count, runs)?;
    let keys = "programs = ['python3']\nmemory = '96MiB'";
    let available = memory_mib(keys, PYTHON, "MemAvailable:")?;
    results.single("python_in_96_leaves_mib", available);
    restore(&mut results, runs)?;
    large_image(&mut results, folder.path(), image_mib, runs)?;
    Ok(results)
}
