//! An image's configuration: what it is for, what its layers hash to, and how to start it.

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::failure::{Failure, refuse};

/// How an image asks to be started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub entrypoint: Vec<String>,
    pub command: Vec<String>,
    /// In the image's order, with each name once.
    pub env: Vec<(String, String)>,
    /// A name or a number, and perhaps a colon and a group.
    pub user: Option<String>,
    pub workdir: Option<String>,
    /// The words to execute. Empty if there is no check.
    pub healthcheck: Vec<String>,
    /// A name or a number.
    pub stop_signal: Option<String>,
}

/// The JSON file. Go's tools write null for what is empty.
#[derive(Deserialize)]
pub struct ConfigFile {
    #[serde(flatten)]
    pub platform: Platform,
    pub rootfs: Layers,
    config: Option<Settings>,
}

#[derive(Deserialize)]
pub struct Layers {
    /// The digests of the layers once they are decompressed.
    pub diff_ids: Option<Vec<String>>,
}

#[derive(Clone, Default, Deserialize)]
pub struct Platform {
    os: Option<String>,
    architecture: Option<String>,
    variant: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Settings {
    entrypoint: Option<Words>,
    cmd: Option<Words>,
    env: Option<Vec<String>>,
    user: Option<String>,
    working_dir: Option<String>,
    healthcheck: Option<Healthcheck>,
    stop_signal: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Words {
    One(String),
    Many(Vec<String>),
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Healthcheck {
    test: Option<Vec<String>>,
}

impl Platform {
    /// One that names no system or no architecture is for any.
    pub fn is_ours(&self) -> bool {
        matches!(stated(&self.os), None | Some("linux"))
            && matches!(stated(&self.architecture), None | Some("amd64" | "x86_64"))
    }

    /// What BuildKit gives to an attestation.
    pub fn is_unknown(&self) -> bool {
        stated(&self.os) == Some("unknown")
    }

    /// Such as `v3`. None for the baseline, which every x86-64 processor runs.
    pub fn level(&self) -> Option<&str> {
        stated(&self.variant).filter(|variant| *variant != "v1")
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let parts = [&self.os, &self.architecture, &self.variant];
        out.write_str(&Vec::from_iter(parts.into_iter().filter_map(stated)).join("/"))
    }
}

fn stated(text: &Option<String>) -> Option<&str> {
    text.as_deref().filter(|text| !text.is_empty())
}

impl ConfigFile {
    pub fn into_config(self) -> Result<Config, Failure> {
        let settings = self.config.unwrap_or_default();
        let test = settings.healthcheck.and_then(|check| check.test);
        let config = Config {
            entrypoint: words(settings.entrypoint),
            command: words(settings.cmd),
            env: variables(&settings.env.unwrap_or_default()),
            user: stated(&settings.user).map(String::from),
            workdir: stated(&settings.working_dir).map(String::from),
            healthcheck: healthcheck(&test.unwrap_or_default()),
            stop_signal: settings
                .stop_signal
                .filter(|it| vtsim_plan::signal_number(it).is_some()),
        };
        let with_zero = [&config.entrypoint, &config.command, &config.healthcheck]
            .into_iter()
            .flatten()
            .chain(config.env.iter().flat_map(|(name, value)| [name, value]))
            .chain(&config.user)
            .chain(&config.workdir)
            .find(|text| text.contains('\0'));
        match with_zero {
            Some(text) => refuse(format!("has a zero byte in its configuration, in {text:?}")),
            None => Ok(config),
        }
    }
}

fn words(words: Option<Words>) -> Vec<String> {
    let words = match words {
        None => Vec::new(),
        Some(Words::One(word)) => vec![word],
        Some(Words::Many(words)) => words,
    };
    // This is how Docker clears an entry point.
    if words == [""] { Vec::new() } else { words }
}

/// Of two with one name, the later holds.
fn variables(lines: &[String]) -> Vec<(String, String)> {
    let mut seen = HashSet::new();
    let mut variables: Vec<_> = (lines.iter().rev())
        .filter_map(|line| line.split_once('='))
        .filter(|(name, _)| !name.is_empty() && seen.insert(*name))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    variables.reverse();
    variables
}

fn healthcheck(test: &[String]) -> Vec<String> {
    match test {
        [form, words @ ..] if form == "CMD" => words.into(),
        [form, script @ ..] if form == "CMD-SHELL" && !script.is_empty() => {
            [&["/bin/sh".into(), "-c".into()], script].concat()
        }
        _ => Vec::new(),
    }
}
