//! The files that a host's processes name.
//!
//! In Shadow they see all of this machine's, and work in `shadow.data/hosts/NAME`. So they reach the
//! configuration's folder as `../../..`. A node works in /out, from where that is the root.

use std::fs;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use crate::container::mounts::is_the_hosts;
use crate::draft::Node;
use crate::input::Input;
use crate::place::{Place, Result};
use crate::yaml::Value;

const WORKDIR: &str = "/out";
const TO_PROJECT: &str = "../../../";
/// Shadow's examples have this one, and name it on the command line.
const USUAL_TEMPLATE: &str = "shadow.data.template";
/// A larger file is data, and is not searched for the names of others.
const MAX_SEARCHED_BYTES: u64 = 64 << 10;
const MAX_SEARCHED_FILES: usize = 200;

pub struct Files {
    start: Place,
    template: Option<PathBuf>,
}

impl Files {
    pub fn new(template: Option<&Value>, start: &Place, remarks: &mut Vec<String>) -> Result<Self> {
        let template = match template {
            Some(value) => {
                let folder = Some(start.resolve(value.text()?)).filter(|it| it.is_dir());
                Some(
                    folder
                        .ok_or_else(|| value.wrong(format!("{} is no folder", value.masked())))?,
                )
            }
            None => Some(start.resolve(USUAL_TEMPLATE))
                .filter(|it| it.is_dir())
                .inspect(|_| {
                    remarks.push(format!(
                        "{USUAL_TEMPLATE} is taken to be the template directory."
                    ));
                }),
        };
        let start = start.clone();
        Ok(Self { start, template })
    }

    /// `words` are the arguments and the variables of the host's processes.
    pub fn bring(
        &self,
        node: &mut Node,
        host: &Value,
        words: &[String],
        input: &Input,
    ) -> Result<()> {
        node.workdir = Some(WORKDIR.into());
        let mut texts = words.to_vec();
        for word in words {
            let path = Path::new(word.rsplit('=').next().unwrap_or(word));
            if path.is_absolute() && path.is_file() && !is_the_hosts(path) {
                node.files.insert(path.display().to_string(), path.into());
            }
        }
        let own = self
            .template
            .as_ref()
            .map(|it| it.join("hosts").join(&host.key));
        if let Some(folder) = own.filter(|it| it.is_dir()) {
            texts.extend(texts_in(&folder));
            node.files.insert(WORKDIR.into(), folder);
        }
        while let Some(text) = texts.pop() {
            input.spend(1, 0, &host.place)?;
            for rest in text.split(TO_PROJECT).skip(1) {
                let is_end = |letter: char| letter.is_whitespace() || "/\"'<>,;:".contains(letter);
                let name = rest.split(is_end).next().unwrap_or_default();
                let (path, source) = (format!("/{name}"), self.start.resolve(name));
                if matches!(name, "" | "." | "..") || !source.exists() {
                    node.notes.push(host.place.note(format!(
                        "{TO_PROJECT}{name} is not beside the configuration; if it is a file, add it to `files`"
                    )));
                } else if node.files.insert(path, source.clone()).is_none() {
                    texts.extend(texts_in(&source));
                }
            }
        }
        Ok(())
    }
}

/// Those of a file, or of the files in a folder, that name the configuration's folder.
fn texts_in(path: &Path) -> impl Iterator<Item = String> {
    let entries = WalkDir::new(path).sort_by_file_name().into_iter().flatten();
    let is_small = |it: fs::Metadata| it.is_file() && it.len() <= MAX_SEARCHED_BYTES;
    (entries.take(MAX_SEARCHED_FILES))
        .filter(move |entry| fs::symlink_metadata(entry.path()).is_ok_and(is_small))
        .filter_map(|entry| fs::read_to_string(entry.path()).ok())
        .filter(|text| text.contains(TO_PROJECT))
}
