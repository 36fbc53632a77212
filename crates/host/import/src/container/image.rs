//! Chooses a node's image: an archive beside the file, or else one from a registry.

use std::path::PathBuf;

use crate::draft::{Image, Node};
use crate::place::{Place, Result};
use crate::yaml::Value;

const ENDINGS: [&str; 5] = [".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.zst"];

/// `value` names the image.
pub fn set(node: &mut Node, value: &Value) -> Result<()> {
    let written = value.text()?.trim();
    if use_archive(node, written, &value.place) {
        return Ok(());
    }
    // A tag that is a variable may have come out empty.
    let reference = written.trim_end_matches(':');
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "._-/:@".contains(c);
    if !reference.starts_with(|c: char| c.is_ascii_alphanumeric())
        || !reference.chars().all(is_allowed)
    {
        let hint = value
            .unset
            .first()
            .map(|name| format!("; set the variable {name}"));
        return Err(value.wrong(format!(
            "{written:?} is not the name of an image{}",
            hint.unwrap_or_default()
        )));
    }
    if reference != written {
        node.notes
            .push(value.note(format!("{written} has an empty tag, so the latest is used")));
    } else if ENDINGS.iter().any(|ending| reference.ends_with(ending)) {
        node.notes.push(value.note(format!(
            "{written} is no file here, so it is taken for a name in a registry"
        )));
    }
    node.image = Some(Image::Registry(reference.into()));
    Ok(())
}

/// Returns whether the image `name` has an archive beside the file that `place` is in.
pub fn use_archive(node: &mut Node, name: &str, place: &Place) -> bool {
    let Some(archive) = find_archive(name, place) else {
        return false;
    };
    let file = archive.file_name().unwrap_or_default().display();
    node.remarks.push(format!(
        "The archive {file} is taken to be the image {name}."
    ));
    node.image = Some(Image::Archive(archive));
    true
}

/// For `example/web:2` that may be `web-2.tar`, `web_2.tar` or `web.tar`.
fn find_archive(name: &str, place: &Place) -> Option<PathBuf> {
    let itself = place.resolve(name);
    if itself.is_file() && ENDINGS.iter().any(|ending| name.ends_with(ending))
        || itself.join("oci-layout").is_file()
    {
        return Some(itself);
    }
    let last = name.rsplit('/').next()?;
    let stems = [
        &last.replace(':', "-"),
        &last.replace(':', "_"),
        last.split([':', '@']).next()?,
    ];
    let names = stems
        .into_iter()
        .flat_map(|stem| ENDINGS.map(|ending| format!("{stem}{ending}")));
    names
        .map(|name| place.resolve(&name))
        .find(|file| file.is_file())
}
