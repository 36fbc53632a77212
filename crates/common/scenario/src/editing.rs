//! Changes a scenario's text, and keeps its comments and its layout.

use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};
use std::str::FromStr;
use std::{fmt, mem};

use toml_edit::{DocumentMut, InlineTable, Item, TableLike, Value};
use vtsim_plan::{Fingerprint, Scenario, VirtualTime, suggestion};

use crate::date::format_date;
use crate::document::Table;
use crate::error::{Mistake, ScenarioError};
use crate::folder::Folder;
use crate::syntax::{self, VERBATIM_TABLES};

/// The sections of which a scenario may have several.
const LISTS: [&str; 6] = ["node", "link", "switch", "flow", "event", "portal"];
/// The keys of those that have keys of their own.
const TABLES: [&str; 7] = [
    "env", "files", "sysctl", "clock", "disks", "forward", "reverse",
];

/// A scenario's text, and the file that it stands for.
#[derive(Clone)]
pub struct Source {
    path: PathBuf,
    text: String,
}

/// `KEY=VALUE`, as on the command line.
#[derive(Clone, Debug, PartialEq)]
pub struct Setting {
    pub key: String,
    pub value: String,
}

impl FromStr for Setting {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('=') {
            Some((key, value)) if !key.trim().is_empty() => Ok(Self {
                key: key.trim().into(),
                value: value.trim().into(),
            }),
            _ => Err("it must be of the form KEY=VALUE, such as network.latency=5ms".into()),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.key, self.value)
    }
}

/// Splits at the commas that are outside quotes and brackets.
pub fn split_values(list: &str) -> Vec<String> {
    let (mut values, mut value) = (Vec::new(), String::new());
    let (mut depth, mut quote, mut is_escaped) = (0_usize, None, false);
    for letter in list.chars() {
        match (letter, quote) {
            _ if mem::take(&mut is_escaped) => {}
            ('\\', Some('"')) => is_escaped = true,
            (_, Some(open)) => quote = (letter != open).then_some(open),
            // An apostrophe within a word opens nothing.
            ('"' | '\'', _) if depth > 0 || value.trim().is_empty() => quote = Some(letter),
            ('[' | '{', _) => depth += 1,
            (']' | '}', _) => depth = depth.saturating_sub(1),
            (',', _) if depth == 0 => {
                values.push(mem::take(&mut value));
                continue;
            }
            _ => {}
        }
        value.push(letter);
    }
    values.push(value);
    values.iter().map(|value| value.trim().into()).collect()
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ScenarioError> {
        let text =
            crate::folder::read_file(path).map_err(|cause| ScenarioError::in_file(path, cause))?;
        Ok(Self::new(path, text))
    }

    pub fn new(path: &Path, text: String) -> Self {
        let path = path.into();
        Self { path, text }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn scenario(&self) -> Result<Scenario, ScenarioError> {
        crate::parse(&self.text, &self.path)
    }

    /// How many `[[event]]` sections it has.
    pub fn event_count(&self) -> Result<usize, ScenarioError> {
        self.look(|top| Ok(top.sections("event")?.len()))
    }

    /// None if it does not have that key.
    pub fn strict(&self) -> Result<Option<bool>, ScenarioError> {
        self.look(|top| top.read("strict", |value| value.flag()))
    }

    fn look<T>(&self, read: impl Fn(&Table) -> Result<T, Mistake>) -> Result<T, ScenarioError> {
        let found = syntax::read(&self.text, "scenario", read);
        found.map_err(|mistake| mistake.locate(&self.path, &self.text))
    }

    /// The permissions that a copy of it must lack: those of all who may not read it.
    pub fn withheld_permissions(&self) -> u32 {
        let file = self.path.metadata().ok().filter(|it| it.is_file());
        let mode = file.map_or(0o666, |file| file.mode());
        let classes = [0o070, 0o007].into_iter();
        classes.filter(|class| mode & class & 0o444 == 0).sum()
    }

    /// Its text with these keys changed, which is not yet checked.
    pub fn with(&self, settings: &[Setting]) -> Result<Self, ScenarioError> {
        let mut document = self.document()?;
        for setting in settings {
            set(&mut document, setting)
                .map_err(|cause| self.error(format!("{setting}: {cause}")))?;
        }
        Ok(Self::new(&self.path, document.to_string()))
    }

    /// The scenario with these keys changed. The scenario must be sound without them too.
    pub fn scenario_with(&self, settings: &[Setting]) -> Result<Scenario, ScenarioError> {
        let scenario = self.scenario()?;
        if settings.is_empty() {
            return Ok(scenario);
        }
        self.with(settings)?.scenario().map_err(|error| {
            let shown: Vec<_> = settings.iter().map(Setting::to_string).collect();
            // The lines of the changed text are not those of the file.
            let cause = match error.file == self.path {
                true => error.cause,
                false => error.to_string(),
            };
            self.error(format!("with {}: {cause}", shown.join(" and ")))
        })
    }

    /// The text of a scenario that has no `[chaos]`, runs as `scenario` does, and finds its files from
    /// anywhere. `[[event]]` sections may be added at its end.
    pub fn pinned(
        &self,
        scenario: &Scenario,
        found_with: Option<&Fingerprint>,
    ) -> Result<String, ScenarioError> {
        let folder = self.look(|top| Folder::named_in(top, &self.path))?;
        let folder = path::absolute(folder.join(".")).ok();
        let folder = folder.map(|folder| PathBuf::from_iter(folder.components()));
        let folder = (folder.as_deref().and_then(Path::to_str))
            .ok_or_else(|| self.error("the path of its folder must be UTF-8".into()))?;
        let mut keys = format!("seed = {}\n", scenario.seed);
        if scenario.seed_from > VirtualTime::ZERO {
            keys += &format!("seed_from = \"{}\"\n", scenario.seed_from);
        }
        keys += &format!(
            "strict = {}\nfolder = {}\n",
            scenario.is_strict,
            Value::from(folder)
        );

        let mut replaced = vec![
            "chaos",
            "seed",
            "seed_from",
            "strict",
            "folder",
            "found_with",
        ];
        if scenario.starts_now {
            keys += &format!("start_date = {}\n", format_date(scenario.start_date));
            replaced.push("start_date");
        }
        if let Some(Fingerprint { rig, software }) = found_with {
            let (rig, software) = (Value::from(rig), InlineTable::from_iter(software));
            keys += &format!("found_with = {{ rig = {rig}, software = {software} }}\n");
        }

        let mut document = self.document()?;
        document.retain(|key, item| {
            let is_empty = item.as_array().is_some_and(|list| list.is_empty());
            !is_empty && !replaced.contains(&&*key.to_lowercase())
        });
        for (mut key, item) in document.iter_mut() {
            // A list in brackets could not be continued.
            if key.eq_ignore_ascii_case("event") && item.is_array() {
                key.fmt();
                let sections = mem::take(item).into_array_of_tables();
                *item = sections.map_or_else(|item| item, Item::ArrayOfTables);
            }
        }
        Ok(format!("{keys}\n{}\n", document.to_string().trim()))
    }

    fn document(&self) -> Result<DocumentMut, ScenarioError> {
        let text = syntax::tidy(&self.text).map_err(|it| it.locate(&self.path, &self.text))?;
        text.parse()
            .map_err(|error: toml_edit::TomlError| self.error(error.message().into()))
    }

    fn error(&self, cause: String) -> ScenarioError {
        ScenarioError::in_file(&self.path, cause)
    }
}

fn set(document: &mut DocumentMut, setting: &Setting) -> Result<(), String> {
    let path = split_key(&setting.key)?;
    let list = path[0].to_lowercase();
    if !LISTS.contains(&&*list) {
        return set_in(document.as_table_mut(), &path, &setting.value, false);
    }
    // As with [[Node]] and [[node]].
    let spellings = document.iter_mut();
    let spellings = spellings.filter(|(key, _)| key.eq_ignore_ascii_case(&list));
    let mut sections: Vec<_> = spellings.flat_map(|(_, item)| sections_of(item)).collect();
    if sections.is_empty() {
        return Err(format!("the scenario has no [[{list}]]"));
    }
    let mut rest = &path[1..];
    match rest {
        [] => return Err(format!("name a key of the {list}, as in {list}.1.KEY")),
        [_] => {}
        [which, ..] => match find_section(&sections, &list, which) {
            Ok(place) => {
                sections = vec![sections.swap_remove(place)];
                rest = &rest[1..];
            }
            Err(_) if TABLES.contains(&&*which.to_lowercase()) => {}
            Err(cause) => return Err(cause),
        },
    }
    let mut sections = sections.into_iter();
    sections.try_for_each(|section| set_in(section, rest, &setting.value, false))
}

/// At the dots that are outside quotes.
fn split_key(key: &str) -> Result<Vec<String>, String> {
    let parts = toml_edit::Key::parse(key)
        .map_err(|_| "a key is words with dots between them, such as node.client.memory")?;
    Ok(parts.iter().map(|part| part.get().into()).collect())
}

fn sections_of(item: &mut Item) -> Vec<&mut dyn TableLike> {
    match item {
        Item::ArrayOfTables(tables) => tables.iter_mut().map(|it| it as _).collect(),
        Item::Value(Value::Array(values)) => {
            let tables = values.iter_mut().filter_map(Value::as_inline_table_mut);
            tables.map(|it| it as _).collect()
        }
        _ => Vec::new(),
    }
}

/// By its name, or by its number from 1.
fn find_section(sections: &[&mut dyn TableLike], list: &str, which: &str) -> Result<usize, String> {
    let name_of = |section: &dyn TableLike| {
        let mut entries = section.iter();
        let (_, name) = entries.find(|(key, _)| key.eq_ignore_ascii_case("name"))?;
        name.as_str().map(String::from)
    };
    let names: Vec<String> = (sections.iter())
        .map(|section| name_of(&**section).unwrap_or_default())
        .collect();
    let by_name = names.iter().position(|it| it.eq_ignore_ascii_case(which));
    let by_number = which.parse::<usize>().ok().and_then(|it| it.checked_sub(1));
    let found = by_name.or(by_number.filter(|&place| place < sections.len()));
    found.ok_or_else(|| {
        format!(
            "there is no [[{list}]] {which:?}; give its name, or its number from 1 to {}{}",
            sections.len(),
            suggestion(which, names.iter().map(String::as_str))
        )
    })
}

/// If the table `is_verbatim`, its keys are the user's own: they keep their case and their dots.
fn set_in(
    table: &mut dyn TableLike,
    path: &[String],
    value: &str,
    is_verbatim: bool,
) -> Result<(), String> {
    let (wanted, rest) = match is_verbatim {
        true => (path.join("."), &path[..0]),
        false => (path[0].clone(), &path[1..]),
    };
    let is_same = |key: &&str| *key == wanted || !is_verbatim && key.eq_ignore_ascii_case(&wanted);
    let found = table.iter().map(|(key, _)| key).find(is_same);
    let key = found.unwrap_or(&wanted).to_owned();
    if rest.is_empty() {
        let is_text = table.get(&key).is_some_and(Item::is_str);
        table.insert(&key, Item::Value(read_value(value, is_text)));
        return Ok(());
    }
    let item = table
        .entry(&key)
        .or_insert(Item::Value(InlineTable::new().into()));
    let inner = item.as_table_like_mut();
    let inner = inner.ok_or(format!("{key} has no keys of its own"))?;
    set_in(
        inner,
        rest,
        value,
        VERBATIM_TABLES.contains(&&*key.to_lowercase()),
    )
}

/// Text needs no quotes. `is_text` says that the key has text now, so that `true` stays a command.
fn read_value(text: &str, is_text: bool) -> Value {
    match text.parse::<Value>() {
        Ok(value) if !is_text || value.is_str() || value.is_array() || value.is_inline_table() => {
            value
        }
        _ => text.into(),
    }
}
