//! Writes a scenario from a Compose file, a containerlab topology, a CORE session or Shadow's
//! configuration.
//!
//! Nothing is dropped in silence: each reader takes the keys that it carries over out of its
//! input, and whatever is left becomes a [`Note`].
//!
//! # Map
//!
//! | modules | have |
//! |---|---|
//! | `compose`, `containerlab`, `core_session`, `shadow` | The four readers. Each makes a draft. |
//! | `container` | What the first two share: images, commands, mounts, limits and networks. |
//! | `draft`, `names`, `writer`, `side_file` | The scenario to be, its names, its text as TOML, and the files beside it. |
//! | `yaml`, `xml` | Trees whose values know their lines. |
//! | `variables`, `env_file` | `${NAME:-default}` and its kin, and files such as `.env`. |
//! | `privacy`, `text`, `private_env` | What is private, text that keeps track of it, and the `env_file` that it ends in. |
//! | `words`, `shell` | The words of a command, and those for `/bin/sh`. |
//! | `input`, `place` | The files that are read, within limits, and errors and notes that point into them. |

mod compose;
mod container;
mod containerlab;
mod core_session;
mod draft;
mod env_file;
mod input;
mod names;
mod place;
mod privacy;
mod private_env;
mod shadow;
mod shell;
mod side_file;
mod text;
mod variables;
mod words;
mod writer;
mod xml;
mod yaml;

use std::path::Path;

use draft::{Draft, Topology};
pub use env_file::parse_env_file;
use input::Input;
pub use place::{ImportError, Note};
use place::{Place, Result, Source};
pub use side_file::SideFile;
use text::{Origin, Text};
use variables::Scope;
pub use variables::Variables;

pub struct Import {
    /// As TOML.
    pub scenario: String,
    /// Whether it copies from a file that not all may read.
    pub is_private: bool,
    /// Those that its nodes name in `env_file`, which only their owner may read.
    pub env_files: Vec<SideFile>,
    /// Its `[topology]`, if the input had that in itself.
    pub graph: Option<SideFile>,
    /// What could not be carried over. The scenario has each as a comment too.
    pub notes: Vec<Note>,
}

/// `destination` is the file that the scenario is for, and `environment` has the variables of the
/// user's shell. Nothing is written.
pub fn import(file: &Path, destination: &Path, environment: &Variables) -> Result<Import> {
    let text = Input::default().read(file);
    let text = text.map_err(|cause| ImportError::in_file(file, cause))?;
    import_text(&text, file, destination, environment)
}

/// `text` is that of `file`.
pub fn import_text(
    text: &str,
    file: &Path,
    destination: &Path,
    environment: &Variables,
) -> Result<Import> {
    let environment = environment
        .iter()
        .map(|(name, value)| (name.clone(), Text::new(value, Origin::Private)));
    let mut draft = read(text, file, &environment.collect())?;
    let nodes = draft.nodes.iter_mut();
    let env_files = nodes
        .filter_map(|node| private_env::set_apart(node, destination))
        .collect();
    let mut graph = None;
    if let Some(Topology::Inline(text)) = &draft.topology {
        let file = graph.insert(SideFile::new(destination, "graph", "gml", text.clone()));
        draft.topology = Some(Topology::File(file.path.clone()));
    }
    Ok(Import {
        graph,
        scenario: writer::write(&draft, destination.parent().unwrap_or(Path::new(""))),
        is_private: draft.has_private_part || privacy::is_private_file(file),
        env_files,
        notes: draft.all_notes(),
    })
}

fn read(text: &str, file: &Path, environment: &Scope) -> Result<Draft> {
    let source = Source::new(file);
    let start = Place::new(&source, 1);
    if text.trim_start().starts_with('<') {
        let root = xml::read(text, &source)?;
        if root.name == "shadow" {
            return Err(start
                .error("this is Shadow 1.x's XML; convert it to YAML with Shadow's own script"));
        }
        return core_session::read(&root);
    }
    if core_session::is_imn(text) {
        return Err(
            start.error("this is CORE's older .imn format; open it in CORE, and save it as XML")
        );
    }
    if containerlab::is_template(text) {
        return Err(start.error(
            "this topology is a Go template; import the file that containerlab renders from it",
        ));
    }
    let input = Input::default();
    let documents = yaml::read(text, &source, &input)?;
    match &documents[..] {
        [only] if only.get("topology").is_some() => containerlab::read(only, environment, &input),
        [only] if shadow::is_shadow(only) => shadow::read(only, environment, &input),
        [first, ..] if compose::is_compose(first) => compose::read(documents, &source, environment, &input),
        _ => Err(start.error(
            "this is not a Compose file, which has `services`, a containerlab topology, which has `topology`, Shadow's configuration, which has `hosts`, or a CORE session's XML",
        )),
    }
}
