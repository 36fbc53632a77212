//! A service's volumes, `tmpfs`, configs and secrets.

use std::collections::BTreeMap;
use std::path::Path;

use crate::container::mounts::{self, Mount};
use crate::container::resources;
use crate::draft::Node;
use crate::input::Input;
use crate::place::{Place, Result};
use crate::shell::{self, BIN, quote};
use crate::variables::Scope;
use crate::yaml::{Fields, Value};

pub struct Storage<'a> {
    volumes: BTreeMap<&'a str, &'a Value>,
    configs: BTreeMap<&'a str, &'a Value>,
    secrets: BTreeMap<&'a str, &'a Value>,
    variables: &'a Scope,
    input: &'a Input,
    /// For each named volume, the nodes that mount it.
    users: BTreeMap<&'a str, BTreeMap<String, Place>>,
}

enum Kind {
    Bind,
    Volume,
    /// With its options for `mount`.
    Tmpfs(Vec<String>),
}

impl<'a> Storage<'a> {
    pub fn new(top: &mut Fields<'a>, variables: &'a Scope, input: &'a Input) -> Result<Self> {
        let mut by_name = |key| -> Result<_> {
            Ok(top
                .take_entries(key)?
                .iter()
                .map(|entry| (entry.key.as_str(), entry))
                .collect())
        };
        Ok(Self {
            volumes: by_name("volumes")?,
            configs: by_name("configs")?,
            secrets: by_name("secrets")?,
            variables,
            input,
            users: BTreeMap::new(),
        })
    }

    pub fn read(&mut self, node: &mut Node, fields: &mut Fields<'a>) -> Result<()> {
        // Of two mounts at one path, the later comes from an override.
        let mut by_target = BTreeMap::new();
        for entry in fields.take_items("volumes") {
            if let Some((kind, mount)) = read_mount(node, entry)? {
                by_target.insert(Path::new(mount.target), (kind, mount, &entry.place));
            }
        }
        for entry in fields.take_items("tmpfs") {
            let (target, options) = entry.text()?.split_once(':').unwrap_or((entry.text()?, ""));
            let options = options
                .split(',')
                .filter(|option| !option.is_empty())
                .map(String::from);
            by_target.insert(
                Path::new(target),
                (
                    Kind::Tmpfs(options.collect()),
                    Mount::parse(target),
                    &entry.place,
                ),
            );
        }
        let mut in_memory = Vec::new();
        for (kind, mount, place) in by_target.into_values() {
            match kind {
                Kind::Bind if mounts::is_for_data(&mount, place, self.variables) => {
                    node.notes.push(place.note(format!(
                        "{} is missing or empty, so {} is a disk of this node's own",
                        mount.source.unwrap_or_default(),
                        mount.target
                    )));
                    mounts::add_disk(node, &mount, place);
                }
                Kind::Bind => mounts::add_bind(node, &mount, place, self.variables),
                Kind::Volume => self.add_volume(node, &mount, place)?,
                Kind::Tmpfs(options) => in_memory.push((mount.target, options, place)),
            }
        }
        // What is written by a command comes after the mounts, so that none hides it.
        let mut writes = Vec::new();
        for entry in fields.take_items("configs") {
            writes.extend(self.add_file(node, entry, &self.configs, "/")?);
        }
        for entry in fields.take_items("secrets") {
            writes.extend(self.add_file(node, entry, &self.secrets, "/run/secrets")?);
        }
        for (target, options, place) in in_memory {
            add_tmpfs(node, target, &options, place);
        }
        node.setup.extend(writes);
        Ok(())
    }

    fn add_volume(&mut self, node: &mut Node, mount: &Mount<'a>, place: &Place) -> Result<()> {
        mounts::add_disk(node, mount, place);
        let Some(name) = mount.source else {
            return Ok(());
        };
        self.users
            .entry(name)
            .or_default()
            .insert(node.name.clone(), place.clone());
        let Some(&definition) = self.volumes.get(name) else {
            return Ok(());
        };
        definition.spend(self.input, place)?;
        let mut definition = Fields::with_prefix(Some(definition), format!("volumes.{name}."))?;
        definition.take("name");
        definition.accept("driver", &["local"]);
        definition.accept("external", &["false"]);
        if definition.take("external").is_some() {
            node.notes.push(place.note(format!(
                "the disk at {} does not have what is in the external volume {name}",
                mount.target
            )));
        }
        node.notes.extend(definition.rest());
        Ok(())
    }

    /// A config or a secret. Returns the commands for it, if `files` is not enough.
    fn add_file(
        &self,
        node: &mut Node,
        entry: &Value,
        defined: &BTreeMap<&str, &Value>,
        folder: &str,
    ) -> Result<Vec<String>> {
        let mut fields = Fields::with_prefix(
            Some(entry).filter(|entry| entry.is_map()),
            format!("{}.", entry.key),
        )?;
        let name = fields.take("source").unwrap_or(entry).text()?;
        let definition = defined.get(name).ok_or_else(|| {
            entry.wrong(format!("has {name}, which the top level does not define"))
        })?;
        let target = Path::new(folder).join(fields.take_text("target")?.unwrap_or(name));
        let Some(target) = mounts::checked_target(node, &target.to_string_lossy(), &entry.place)
        else {
            return Ok(Vec::new());
        };
        let variable = definition.get("environment");
        let variable = variable.map(Value::traced_text).transpose()?;
        let content = definition.get("content");
        let content = content.map(Value::traced_text).transpose()?;
        let content = content.or(variable.and_then(|name| self.variables.get(name.as_str())));
        self.input.spend(
            definition.children().len(),
            content.map_or(0, |content| content.as_str().len()),
            &entry.place,
        )?;
        let mut commands = Vec::new();
        match (definition.get("file"), content, variable) {
            (Some(file), ..) => {
                let mount = Mount {
                    source: Some(file.text()?),
                    target: &target,
                    is_read_only: true,
                    options: "",
                };
                mounts::add_bind(node, &mount, &file.place, self.variables);
            }
            (None, Some(content), _) => {
                commands.push(shell::write_file(&target, content, &mut node.parameters))
            }
            (None, None, Some(variable)) => node.notes.push(entry.place.note(format!(
                "{target} is left out: the variable {} is not set",
                variable.masked()
            ))),
            (None, None, None) => node.notes.push(entry.place.note(format!(
                "{target} is left out: {name} is external; add it to `files`"
            ))),
        }
        node.notes.extend(fields.rest());
        Ok(commands)
    }

    pub fn note_sharing(&self, nodes: &mut [Node]) {
        for node in nodes {
            for (volume, users) in &self.users {
                let Some(place) = users.get(&node.name) else {
                    continue;
                };
                let others: Vec<&str> = users
                    .keys()
                    .map(String::as_str)
                    .filter(|&name| name != node.name)
                    .take(20)
                    .collect();
                let with = match (others.is_empty(), node.count) {
                    (true, 1) => continue,
                    (true, _) => "the other replicas".into(),
                    (false, _) => others.join(", "),
                };
                node.notes.push(place.note(format!(
                    "the volume {volume} is not shared with {with}: each node has a disk of its own"
                )));
            }
        }
    }
}

fn read_mount<'a>(node: &mut Node, entry: &'a Value) -> Result<Option<(Kind, Mount<'a>)>> {
    if !entry.is_map() {
        let mount = Mount::parse(entry.text()?);
        let is_path = |source: &str| {
            source.is_empty() || source.starts_with(['.', '~']) || source.contains(['/', '\\'])
        };
        let kind = if mount.source.is_some_and(is_path) {
            Kind::Bind
        } else {
            Kind::Volume
        };
        return Ok(Some((kind, mount)));
    }
    let mut fields = Fields::with_prefix(Some(entry), "volumes.".into())?;
    let mount = Mount {
        source: fields.take_text("source")?,
        target: fields
            .take_text("target")?
            .ok_or_else(|| entry.wrong("has an entry with no target"))?,
        is_read_only: fields.take_flag("read_only")?.unwrap_or(false),
        options: "",
    };
    let mut tmpfs = fields.take_fields("tmpfs")?;
    let kind = match fields.take_text("type")?.unwrap_or("volume") {
        "bind" => Kind::Bind,
        "volume" => Kind::Volume,
        "tmpfs" => {
            let size = tmpfs.take("size").map(resources::bytes).transpose()?;
            Kind::Tmpfs(Vec::from_iter(size.map(|bytes| format!("size={bytes}"))))
        }
        other => {
            node.notes.push(entry.place.note(format!(
                "the mount at {} is left out: it is of the type {other}",
                mount.target
            )));
            return Ok(None);
        }
    };
    node.notes.extend(tmpfs.rest());
    node.notes.extend(fields.rest());
    Ok(Some((kind, mount)))
}

fn add_tmpfs(node: &mut Node, target: &str, options: &[String], place: &Place) {
    let Some(target) = mounts::checked_target(node, target, place) else {
        return;
    };
    if let Some(hidden) = node
        .files
        .keys()
        .chain(&node.disks)
        .find(|path| Path::new(path).starts_with(&target))
    {
        node.notes.push(place.note(format!(
            "the tmpfs at {target} is left out: it would hide {hidden}"
        )));
        return;
    }
    let options = match options.is_empty() {
        true => String::new(),
        false => format!(" -o {}", quote(&options.join(","))),
    };
    let target = quote(&target);
    node.setup.push(format!(
        "{BIN}/mkdir -p {target} && {BIN}/mount -t tmpfs{options} tmpfs {target}"
    ));
}
