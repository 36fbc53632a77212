//! Typed access to a TOML document that remembers where each value stands.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml::value::Offset;
use vtsim_formats::{Flaw, number, read_text};
use vtsim_plan::Span;

use crate::error::{Mistake, ScenarioError, suggestion};
use crate::units::parse_duration;

/// 2200-01-01. With the longest run added, Linux's clock still holds it.
const LATEST_DATE: i128 = 7_258_118_400_000_000_000;

pub fn parse(text: &str) -> Result<DeTable<'_>, Mistake> {
    let parsed = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line_start = text
            .get(..offset)
            .and_then(|before| before.rfind('\n'))
            .map_or(0, |at| at + 1);
        let line = text[line_start..].lines().next().unwrap_or_default().trim();
        let shown: String = line.chars().take(80).collect();
        Mistake::Here {
            offset,
            cause: format!(
                "{}, in `{}`",
                error.message().trim(),
                shown.replace(char::is_control, " ")
            ),
        }
    });
    Ok(parsed?.into_inner())
}

#[derive(Clone, Copy)]
pub struct Table<'a> {
    name: &'a str,
    offset: usize,
    entries: &'a DeTable<'a>,
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Table<'a> {
    pub fn top(name: &'a str, entries: &'a DeTable<'a>) -> Self {
        Self {
            name,
            offset: 0,
            entries,
        }
    }

    /// Refuses every key but the `known`.
    pub fn allow(&self, known: &[&str]) -> Result<(), Mistake> {
        let strays = self
            .entries
            .keys()
            .filter(|key| !known.contains(&key.get_ref().as_ref()));
        let Some(stray) = strays.min_by_key(|key| key.span().start) else {
            return Ok(());
        };
        let key: &str = stray.get_ref();
        let cause = match suggestion(key, known.iter().copied()) {
            hint if hint.is_empty() => {
                format!(
                    "unknown key {key:?}; a {} takes {}",
                    self.name,
                    known.join(", ")
                )
            }
            hint => format!("unknown key {key:?}{hint}"),
        };
        Err(Mistake::Here {
            offset: stray.span().start,
            cause,
        })
    }

    pub fn values(&self) -> impl Iterator<Item = Value<'a>> + use<'a> {
        self.entries.iter().map(|(key, value)| Value {
            key: key.get_ref(),
            value,
        })
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.values().find(|value| value.key == key)
    }

    pub fn require(&self, key: &str) -> Result<Value<'a>, Mistake> {
        self.get(key)
            .ok_or_else(|| self.mistake(format!("this {} has no {key}", self.name)))
    }

    pub fn read<T>(
        &self,
        key: &str,
        convert: impl FnOnce(Value<'a>) -> Result<T, Mistake>,
    ) -> Result<Option<T>, Mistake> {
        self.get(key).map(convert).transpose()
    }

    /// The `[[key]]` sections.
    pub fn sections(&self, key: &str) -> Result<Vec<Table<'a>>, Mistake> {
        let sections = self.read(key, |value| match value.value.get_ref() {
            DeValue::Array(_) => value.list(Value::table),
            _ => Err(value.mistake(format!("write each {key} as [[{key}]], with two brackets"))),
        });
        Ok(sections?.unwrap_or_default())
    }

    pub fn mistake(&self, cause: String) -> Mistake {
        Mistake::Here {
            offset: self.offset,
            cause,
        }
    }
}

impl<'a> Value<'a> {
    pub fn mistake(self, cause: String) -> Mistake {
        Mistake::Here {
            offset: self.value.span().start,
            cause,
        }
    }

    /// An error that reads "key value `predicate`".
    pub fn wrong(self, predicate: impl Display) -> Mistake {
        let shown = match self.value.get_ref() {
            DeValue::String(text) => format!(" {:?}", text.chars().take(80).collect::<String>()),
            DeValue::Integer(number) => format!(" {number}"),
            DeValue::Float(number) => format!(" {number}"),
            DeValue::Boolean(flag) => format!(" {flag}"),
            DeValue::Datetime(date) => format!(" {date}"),
            DeValue::Array(_) | DeValue::Table(_) => String::new(),
        };
        self.mistake(format!("{}{shown} {predicate}", self.key))
    }

    pub fn table(self) -> Result<Table<'a>, Mistake> {
        let entries = self.value.get_ref().as_table();
        Ok(Table {
            name: self.key,
            offset: self.value.span().start,
            entries: entries.ok_or_else(|| self.wrong("must be a table"))?,
        })
    }

    pub fn list<T>(
        self,
        convert: impl FnMut(Self) -> Result<T, Mistake>,
    ) -> Result<Vec<T>, Mistake> {
        let items = self.value.get_ref().as_array();
        let items = items.ok_or_else(|| self.wrong("must be a list, in square brackets"))?;
        items
            .iter()
            .map(|value| Self { value, ..self })
            .map(convert)
            .collect()
    }

    pub fn text(self) -> Result<&'a str, Mistake> {
        match self.value.get_ref().as_str() {
            Some(text) if text.contains('\0') => Err(self.wrong("has a NUL character")),
            Some(text) => Ok(text),
            None => Err(self.wrong("must be text, in quotes")),
        }
    }

    /// What the word stands for, in any letter case.
    pub fn one_of<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, Mistake> {
        let word = self.text()?.trim();
        let found = choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(word));
        found.map(|(_, meaning)| *meaning).ok_or_else(|| {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            self.wrong(format!("must be one of {}", names.join(", ")))
        })
    }

    pub fn flag(self) -> Result<bool, Mistake> {
        let flag = self.value.get_ref().as_bool();
        flag.ok_or_else(|| self.wrong("must be true or false, without quotes"))
    }

    pub fn integer<T>(self, range: RangeInclusive<T>) -> Result<T, Mistake>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        let (least, most) = (range.start(), range.end());
        let number = self.value.get_ref().as_integer();
        number
            .and_then(|number| i128::from_str_radix(number.as_str(), number.radix()).ok())
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.wrong(format!("must be a whole number from {least} to {most}")))
    }

    /// Text, or a bare number as it was written, through `parse`.
    pub fn quantity<T>(self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Mistake> {
        let text = match self.value.get_ref() {
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            _ => self.text()?.to_owned(),
        };
        parse(&text).map_err(|predicate| self.wrong(predicate))
    }

    /// A number, which may have `unit` after it.
    pub fn measure(self, unit: &str) -> Result<f64, Mistake> {
        let expected = |_| {
            format!("must be a number, in {unit}")
                .trim_end_matches(", in ")
                .to_owned()
        };
        self.quantity(|text| {
            number(
                text.to_lowercase()
                    .trim()
                    .trim_end_matches(&unit.to_lowercase()),
            )
            .map_err(expected)
        })
    }

    /// Reads the file that this names.
    pub fn file<T>(
        self,
        folder: &Path,
        parse: impl FnOnce(&str) -> Result<T, Flaw>,
    ) -> Result<T, Mistake> {
        let file = folder.join(self.text()?);
        let text = read_text(&file)
            .map_err(|cause| self.mistake(format!("{}: {cause}", file.display())))?;
        parse(&text).map_err(|Flaw { line, cause }| {
            Mistake::Elsewhere(ScenarioError {
                file,
                line: Some(line),
                cause,
            })
        })
    }

    pub fn duration(self) -> Result<Span, Mistake> {
        self.quantity(parse_duration)
    }

    /// Since the Unix epoch. A date with no offset is in UTC.
    pub fn date(self) -> Result<Span, Mistake> {
        let written = match self.value.get_ref() {
            DeValue::Datetime(date) => Some(*date),
            other => other.as_str().and_then(|text| text.trim().parse().ok()),
        };
        let nanos = written.and_then(|written| {
            let local = toml::value::Datetime {
                offset: None,
                ..written
            };
            let local: jiff::civil::DateTime = local.to_string().parse().ok()?;
            let east_minutes = match written.offset {
                Some(Offset::Custom { minutes }) => i128::from(minutes),
                _ => 0,
            };
            let as_utc = jiff::tz::Offset::UTC.to_timestamp(local).ok()?;
            Some(as_utc.as_nanosecond() - east_minutes * 60_000_000_000)
        });
        let nanos =
            nanos.ok_or_else(|| self.wrong("must be a date such as 2000-01-01T00:00:00Z"))?;
        // Linux refuses a date that would put its own boot before 1970.
        let is_valid = (86_400_000_000_000..LATEST_DATE).contains(&nanos);
        let nanos = u64::try_from(nanos).ok().filter(|_| is_valid);
        nanos
            .map(Span::from_nanos)
            .ok_or_else(|| self.wrong("must be from 1970-01-02 to 2199-12-31"))
    }
}
