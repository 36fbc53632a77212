//! Runs a scenario with the vtctl that was built beside this program.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

pub struct Run {
    folder: TempDir,
}

impl Run {
    /// `PROBE` in the scenario stands for the path of vtsim-probe.
    pub fn passing(scenario: &str, flags: &[&str]) -> Result<Self> {
        let beside =
            |name: &str| -> Result<PathBuf> { Ok(env::current_exe()?.with_file_name(name)) };
        let folder = tempfile::tempdir()?;
        let probe = Value::from(beside("vtsim-probe")?.to_string_lossy()).to_string();
        fs::write(
            folder.path().join("bench.toml"),
            scenario.replace("PROBE", &probe),
        )?;
        let status = Command::new(beside("vtctl")?)
            .args(["run", "--quiet", "bench.toml"])
            .args(flags)
            .current_dir(&folder)
            .stdout(Stdio::null())
            .status()?;
        ensure!(status.success(), "vtctl ended with {status}");
        Ok(Self { folder })
    }

    pub fn file(&self, path: &str) -> Result<String> {
        Ok(fs::read_to_string(
            self.folder.path().join("bench.out").join(path),
        )?)
    }

    /// A number from summary.json.
    pub fn number(&self, pointer: &str) -> Result<f64> {
        let summary: Value = serde_json::from_str(&self.file("summary.json")?)?;
        summary
            .pointer(pointer)
            .and_then(Value::as_f64)
            .with_context(|| format!("no {pointer}"))
    }
}
