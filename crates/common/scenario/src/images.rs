//! The keys of a node that bring the user's software.

use std::collections::BTreeMap;
use std::path::{self, PathBuf};

use vtsim_plan::{ContainerSource, Image, Kernel};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::folder::Folder;
use crate::programs::find_program;

pub fn read(section: &Table, folder: &Folder) -> Result<Image, Mistake> {
    Ok(Image {
        programs: section
            .read("programs", |value| programs(value, folder))?
            .unwrap_or_default(),
        files: section
            .read("files", |value| files(value, folder))?
            .unwrap_or_default(),
        rootfs: section.read("rootfs", |value| existing(value, folder))?,
        container: section.read("image", |value| container(value, section, folder))?,
        kernel: section.read("kernel", |value| kernel(value, folder))?,
    })
}

fn container(value: Value, section: &Table, folder: &Folder) -> Result<ContainerSource, Mistake> {
    if section.get("rootfs").is_some() {
        return Err(value.wrong("is the node's root, so the node cannot have a rootfs too"));
    }
    let text = value.text()?.trim();
    let is_reference = |text: &str| {
        text.starts_with(|first: char| first.is_ascii_alphanumeric() || first == '[')
            && text
                .chars()
                .all(|letter| letter.is_ascii_alphanumeric() || "._-/:@[]".contains(letter))
    };
    match text.split_once("://") {
        Some((scheme, reference)) if scheme.eq_ignore_ascii_case("docker") => {
            match is_reference(reference) {
                true => Ok(ContainerSource::Registry(reference.into())),
                false => Err(value.wrong("must be of the form docker://REGISTRY/NAME:TAG")),
            }
        }
        Some(_) => Err(value.wrong("must be a file, a folder, or docker://REGISTRY/NAME:TAG")),
        None if !folder.join(text).exists() && is_reference(text) && !text.contains(".t") => {
            Err(value.wrong(format!(
                "is no file or folder here; to pull it, write \"docker://{text}\""
            )))
        }
        None => existing(value, folder).map(ContainerSource::Path),
    }
}

fn kernel(value: Value, folder: &Folder) -> Result<Kernel, Mistake> {
    match value.text()?.trim().eq_ignore_ascii_case("debian") {
        true => Ok(Kernel::Debian),
        false => existing(value, folder).map(Kernel::File),
    }
}

fn existing(value: Value, folder: &Folder) -> Result<PathBuf, Mistake> {
    let path = folder.join(value.text()?);
    let found = path.metadata().and_then(|_| path::absolute(&path));
    found.map_err(|error| value.mistake(format!("cannot read {}: {error}", path.display())))
}

fn files(value: Value, folder: &Folder) -> Result<BTreeMap<PathBuf, PathBuf>, Mistake> {
    let file = |entry: Value| {
        let (mut path, source) = (PathBuf::from(entry.key), existing(entry, folder)?);
        if entry.key.ends_with('/') && !source.is_dir() {
            path.push(source.file_name().unwrap_or_default());
        }
        let cause = match ["/dev", "/init", "/proc", "/sys"]
            .into_iter()
            .find(|own| path.starts_with(own))
        {
            _ if !path.is_absolute() => "is the path in the node, so it must start with /".into(),
            Some(own) => format!("cannot be put in a node: {own} is the system's"),
            None => return Ok((path, source)),
        };
        Err(entry.mistake(format!("{:?} {cause}", entry.key)))
    };
    value.table()?.values().map(file).collect()
}

fn programs(value: Value, folder: &Folder) -> Result<Vec<PathBuf>, Mistake> {
    let mut found: Vec<PathBuf> = Vec::new();
    value.list(|entry| {
        let program = locate(entry.text()?, folder).map_err(|cause| entry.mistake(cause))?;
        match found
            .iter()
            .find(|other| other.file_name() == program.file_name())
        {
            None => found.push(program),
            Some(other) if *other == program => {}
            Some(other) => return Err(entry.wrong(format!("has the name of {}", other.display()))),
        }
        Ok(())
    })?;
    Ok(found)
}

fn locate(name: &str, folder: &Folder) -> Result<PathBuf, String> {
    let beside = folder.join(name);
    if name.contains('/') {
        let problem = if beside.exists() {
            "is not an executable file"
        } else {
            "does not exist"
        };
        return path::absolute(&beside)
            .ok()
            .and_then(find_program)
            .ok_or(format!("program {} {problem}", beside.display()));
    }
    let fix = match beside.is_file() {
        true => format!("write \"./{name}\" for the file beside the scenario"),
        false => "install it, or give its path".into(),
    };
    find_program(name).ok_or(format!(
        "program {name:?} is not on this machine's PATH; {fix}"
    ))
}
