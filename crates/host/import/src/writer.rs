//! Writes a draft as commented TOML.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::{self, Path, PathBuf};

use toml_writer::{ToTomlKey, ToTomlValue, TomlStringBuilder};

use crate::draft::{Draft, End, Image, Link, Node, Program, Radio, Topology};
use crate::place::{Note, one_line};

const WIDTH: usize = 100;
const STOP: &str = "5min";
/// A disk takes room on the host only for what is written to it.
const DISK_SIZE: &str = "1GiB";

struct Writer {
    text: String,
    /// The scenario's folder, with no symbolic links.
    destination: PathBuf,
}

pub fn write(draft: &Draft, destination: &Path) -> String {
    let mut writer = Writer {
        text: String::new(),
        destination: real_folder(destination),
    };
    writer.top(draft);
    for node in &draft.nodes {
        writer.node(node);
    }
    for switch in &draft.switches {
        writer.section("[[switch]]", &[], &switch.notes);
        writer.key("name", string(&switch.name));
    }
    for link in &draft.links {
        writer.link(link);
    }
    writer.text
}

impl Writer {
    fn top(&mut self, draft: &Draft) {
        let file = draft
            .start
            .source
            .file
            .file_name()
            .unwrap_or_default()
            .display();
        self.comment(format!("Written by `vtctl import` from {} {file}. Each NOTE names something that could not be carried over as it was.", draft.kind));
        if draft.nodes.iter().all(|node| node.run.is_none()) {
            self.text += "#\n";
            self.comment("No node has a `run`, so the run lasts until `stop`. To test something, give a node a script, as in run = \"sleep 30; ping -c 3 NODE\". The run then ends with that script, and fails if it does.");
        }
        for remark in &draft.remarks {
            self.text += "#\n";
            self.comment(remark);
        }
        if !draft.notes.is_empty() {
            self.text += "#\n";
            self.notes(&draft.notes);
        }
        self.text += "\n";
        self.key("stop", draft.stop.map_or(string(STOP), string));
        self.optional("seed", draft.seed);
        self.key("strict", "true   # a service that dies fails the run");
        self.section("[network]", &[], &[]);
        self.key(
            "latency",
            format!(
                "{}   # one way, for each link that gives none",
                string(draft.latency)
            ),
        );
        if draft.has_static_routing {
            self.key("routing", string("static"));
        }
        if let Some(Topology::File(file)) = &draft.topology {
            self.section("[topology]", &[], &[]);
            self.key("file", self.path(file));
        }
        if let Some(air) = &draft.wireless {
            self.section("[wireless]", &[], &air.notes);
            for (key, value) in &air.settings {
                self.key(key, value);
            }
            self.optional("mobility", air.mobility.as_ref().map(|it| self.path(it)));
        }
    }

    fn node(&mut self, node: &Node) {
        self.section("[[node]]", &node.remarks, &node.notes);
        self.key("name", string(&node.name));
        self.optional("count", Some(node.count).filter(|&count| count > 1));
        let image = node.image.as_ref().map(|image| match image {
            Image::Registry(reference) => string(format!("docker://{reference}")),
            Image::Archive(file) => self.path(file),
        });
        self.optional("image", image);
        let program = |program: &Program| match program {
            Program::Named(name) => string(name),
            // A bare name would be looked for on PATH.
            Program::File(file) => string(Path::new(".").join(self.relative(file)).display()),
        };
        let programs = Vec::from_iter(node.programs.iter().map(program));
        self.optional(
            "programs",
            Some(programs).filter(|it| !it.is_empty()).map(list),
        );
        match node.radio {
            Some(Radio::At([x, y])) => self.key("position", format!("[{x:?}, {y:?}]")),
            Some(Radio::Track(track)) => self.key("track", track),
            None => {}
        }
        self.optional("user", node.user.as_ref().map(string));
        self.optional("workdir", node.workdir.as_ref().map(string));
        self.optional(
            "memory",
            node.memory_mib.map(|mib| string(format!("{mib}MiB"))),
        );
        self.optional("vcpus", node.vcpus.filter(|&vcpus| vcpus > 1));
        self.optional("start", node.start.map(string));
        self.optional("tty", node.tty.then_some(true));
        self.optional("env_file", node.env_file.as_ref().map(string));
        self.table(
            "env",
            node.env
                .iter()
                .map(|(name, value)| (name, string(value.as_str())))
                .collect(),
        );
        self.table(
            "sysctl",
            node.sysctls
                .iter()
                .map(|(name, value)| (name, string(value)))
                .collect(),
        );
        self.table(
            "files",
            node.files
                .iter()
                .map(|(path, file)| (path, self.path(file)))
                .collect(),
        );
        self.table(
            "disks",
            node.disks
                .iter()
                .map(|path| (path, string(DISK_SIZE)))
                .collect(),
        );
        if !node.setup.is_empty() {
            self.key("setup", script(&node.setup.join("\n")));
        }
        match &node.services[..] {
            [] => {}
            [only] => self.key("services", format!("[{}]", script(only))),
            several => {
                let lines: String = several
                    .iter()
                    .map(|service| format!("    {},\n", script(service)))
                    .collect();
                self.key("services", format!("[\n{lines}]"));
            }
        }
        self.optional("run", node.run.as_deref().map(script));
    }

    fn link(&mut self, link: &Link) {
        self.section("[[link]]", &[], &link.notes);
        let (mut ends, mut lists) = (Vec::new(), Vec::new());
        for end in &link.ends {
            match end {
                End::Switch(name) | End::Node(name) => ends.push(string(name)),
                End::Interface {
                    node,
                    name,
                    addresses,
                } => {
                    ends.push(string(format!("{node}:{name}")));
                    lists.push(addresses);
                }
            }
        }
        self.key("between", list(ends));
        if lists.iter().any(|addresses| !addresses.is_empty()) {
            let entries = lists.iter().map(|addresses| match &addresses[..] {
                [only] => string(only),
                _ => list(addresses.iter().map(string).collect()),
            });
            self.key("addresses", list(entries.collect()));
        }
        for (key, value) in &link.settings {
            self.key(key, value);
        }
        self.table("forward", link.forward.clone());
        self.table("reverse", link.reverse.clone());
    }

    fn section(&mut self, header: &str, remarks: &[String], notes: &[Note]) {
        self.text += "\n";
        for remark in remarks {
            self.comment(remark);
        }
        self.notes(notes);
        self.text += header;
        self.text += "\n";
    }

    fn notes(&mut self, notes: &[Note]) {
        for note in notes.iter().collect::<BTreeSet<_>>() {
            let file = note.file.file_name().unwrap_or_default().display();
            self.comment(format!("NOTE {file}:{}: {}", note.line, note.text));
        }
    }

    fn comment(&mut self, text: impl Display) {
        let text = one_line(text);
        let indent = if text.starts_with("NOTE") {
            "#     "
        } else {
            "#"
        };
        let mut line = String::from("#");
        for word in text.split_whitespace() {
            if line.len() + word.len() >= WIDTH && line.len() > indent.len() {
                self.text += &format!("{line}\n");
                line = indent.into();
            }
            line += &format!(" {word}");
        }
        self.text += &format!("{line}\n");
    }

    fn key(&mut self, key: &str, value: impl Display) {
        self.text += &format!("{key} = {value}\n");
    }

    fn optional(&mut self, key: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.key(key, value);
        }
    }

    /// On one line if it fits, and otherwise with a line for each entry.
    fn table(&mut self, name: &str, entries: Vec<(impl AsRef<str>, String)>) {
        let line = |(key, value): &(_, String)| {
            format!("{} = {value}", AsRef::<str>::as_ref(key).to_toml_key())
        };
        let lines: Vec<String> = entries.iter().map(line).collect();
        let inline = format!("{name} = {{ {} }}\n", lines.join(", "));
        if inline.len() > WIDTH {
            self.text
                .extend(lines.iter().map(|line| format!("{name}.{line}\n")));
        } else if !lines.is_empty() {
            self.text += &inline;
        }
    }

    fn path(&self, file: &Path) -> String {
        string(self.relative(file).display())
    }

    /// To the scenario, except for an absolute path under another top folder, such as `/etc`.
    fn relative(&self, file: &Path) -> PathBuf {
        // The file itself may be a link, whose name the user knows it by.
        let real = match (file.parent(), file.file_name()) {
            (Some(folder), Some(name)) => real_folder(folder).join(name),
            _ => real_folder(file),
        };
        let is_near = file.is_relative()
            || self
                .destination
                .components()
                .take(2)
                .eq(real.components().take(2));
        match pathdiff::diff_paths(&real, &self.destination).filter(|_| is_near) {
            Some(path) if path.as_os_str().is_empty() => ".".into(),
            Some(path) => path,
            None => real,
        }
    }
}

/// A `..` in a relative path is only right between folders with no symbolic links.
fn real_folder(folder: &Path) -> PathBuf {
    let folder = Path::new(".").join(folder);
    folder
        .canonicalize()
        .or_else(|_| path::absolute(&folder))
        .unwrap_or(folder)
}

/// On one line.
pub fn string(text: impl Display) -> String {
    let text = text.to_string();
    let builder = TomlStringBuilder::new(&text);
    let string = builder.as_basic_pretty().or(builder.as_literal());
    string.unwrap_or(builder.as_basic()).to_toml_value()
}

/// With its lines as they are, and as few escapes as can be.
fn script(text: &str) -> String {
    let text = match text.contains('\n') {
        true => format!("{text}\n"),
        false => text.into(),
    };
    TomlStringBuilder::new(&text).as_default().to_toml_value()
}

fn list(items: Vec<String>) -> String {
    format!("[{}]", items.join(", "))
}
