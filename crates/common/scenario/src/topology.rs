//! The `[topology]` section: makes a graph's vertices switches and its edges links.
//!
//! `vocabulary` says what an attribute's name means, `values` parses its value, and `measures`
//! chooses among an item's attributes. `geography` turns places into delays. No unit is guessed,
//! and what is passed over gets a note.

mod geography;
mod links;
mod measures;
mod switches;
mod values;
mod vocabulary;

use vtsim_formats::read_graph_file;
use vtsim_plan::{LinkSettings, Network};

use crate::document::Table;
use crate::error::Mistake;
use crate::folder::Folder;
use measures::Measures;
pub use switches::Hosts;

pub fn read(
    section: &Table,
    folder: &Folder,
    defaults: &LinkSettings,
    network: &mut Network,
    notes: &mut Vec<String>,
) -> Result<Hosts, Mistake> {
    section.allow(&["file"])?;
    let value = section.require("file")?;
    let name = value.text()?;
    folder.read(value, |text| {
        let mut file = read_graph_file(text, |name| vocabulary::term(name).is_some())?;
        let mut measures = Measures::new(&file.graph, file.is_graphml);
        let (switches, hosts) =
            switches::add(&file.graph, &mut measures, network, &mut file.notes)?;
        let tally = links::add(&file.graph, &switches, &mut measures, defaults, network)?;
        notes.extend(tally.notes(name, defaults));
        let others = file.notes.into_iter().chain(measures.notes());
        notes.extend(others.map(|note| format!("{name}: {note}")));
        Ok(hosts)
    })
}
