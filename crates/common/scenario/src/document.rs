//! Typed access to a TOML document that remembers where each value stands.

use std::fmt::Display;
use std::ops::RangeInclusive;

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml::value::Datetime;
use vtsim_formats::number;
use vtsim_plan::{Span, suggestion};

use crate::error::Mistake;
use crate::units::parse_duration;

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

    /// For a table whose key is the user's, and so is no name for its kind.
    pub fn called(self, name: &'a str) -> Self {
        Self { name, ..self }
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

    /// The same, if there are not over `most`.
    pub fn sections_up_to(&self, most: usize, key: &str) -> Result<Vec<Table<'a>>, Mistake> {
        let sections = self.sections(key)?;
        match sections.get(most) {
            Some(extra) => Err(extra.mistake(format!("there are over {most} {key}s"))),
            None => Ok(sections),
        }
    }

    pub fn mistake(&self, cause: String) -> Mistake {
        Mistake::Here {
            offset: self.offset,
            cause,
        }
    }
}

impl<'a> Value<'a> {
    /// Where it starts in the text.
    pub fn offset(self) -> usize {
        self.value.span().start
    }

    pub fn is_list(self) -> bool {
        self.value.get_ref().is_array()
    }

    pub fn mistake(self, cause: String) -> Mistake {
        Mistake::Here {
            offset: self.offset(),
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
            let hint = suggestion(word, names.iter().copied());
            self.wrong(format!("must be one of {}{hint}", names.join(", ")))
        })
    }

    /// The items of a list, or else the value itself.
    pub fn one_or_many(self) -> Result<Vec<Self>, Mistake> {
        if self.is_list() {
            self.list(Ok)
        } else {
            Ok(vec![self])
        }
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
        let expected = |text: &str| match unit {
            _ if text.contains(',') => "has a comma; write decimals with a point".into(),
            "" => "must be a number".into(),
            _ => format!("must be a number, in {unit}"),
        };
        self.quantity(|text| {
            let text = text.to_lowercase().replace('−', "-");
            number(text.trim().trim_end_matches(&unit.to_lowercase())).map_err(|_| expected(&text))
        })
    }

    pub fn duration(self) -> Result<Span, Mistake> {
        self.quantity(parse_duration)
    }

    /// A TOML date, with or without quotes.
    pub fn datetime(self) -> Option<Datetime> {
        match self.value.get_ref() {
            DeValue::Datetime(date) => Some(*date),
            other => other.as_str()?.trim().parse().ok(),
        }
    }
}
