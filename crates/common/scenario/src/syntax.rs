//! TOML as people write it: with keys and booleans in any letter case, and with pasted spaces.

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use crate::document::Table;
use crate::error::Mistake;

const MAX_MIB: usize = 16;
/// Each `[`, `{` and `.` may open a table, which takes a kilobyte.
const MAX_OPENINGS: usize = 1_000_000;
/// Their keys are the user's own names, in which case matters.
pub const VERBATIM_TABLES: [&str; 3] = ["env", "files", "sysctl"];

/// Gives the document's top table, which errors call `name`, to `interpret`.
pub fn read<T>(
    text: &str,
    name: &str,
    interpret: impl FnOnce(&Table) -> Result<T, Mistake>,
) -> Result<T, Mistake> {
    if text.len() > MAX_MIB << 20 {
        return Err(at(0, format!("it is over the limit of {MAX_MIB} MiB")));
    }
    let text = tidy(text)?;
    let parsed = DeTable::parse(&text).map_err(|error| explain(&text, &error))?;
    interpret(&Table::top(name, &fold_keys(parsed.into_inner())?))
}

fn at(offset: usize, cause: String) -> Mistake {
    Mistake::Here { offset, cause }
}

/// Changes only what stands outside quotes, and keeps every offset.
pub fn tidy(text: &str) -> Result<String, Mistake> {
    let (mut tidied, mut openings, mut follows_equals) = (String::from(text), 0, false);
    for token in Source::new(text).lex() {
        let range = token.span().start()..token.span().end();
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket | TokenKind::Dot => {
                openings += 1
            }
            TokenKind::Atom => {
                // A no-break space has two bytes.
                let mut word = text[range.clone()].replace('\u{a0}', "  ");
                if follows_equals
                    && ["true", "false"]
                        .iter()
                        .any(|flag| word.trim().eq_ignore_ascii_case(flag))
                {
                    word.make_ascii_lowercase();
                }
                tidied.replace_range(range.clone(), &word);
            }
            _ => {}
        }
        if openings > MAX_OPENINGS {
            return Err(at(
                range.start,
                format!("there are over {MAX_OPENINGS} brackets and dots"),
            ));
        } else if !tidied[range].trim().is_empty() {
            follows_equals = token.kind() == TokenKind::Equals;
        }
    }
    Ok(tidied)
}

fn explain(text: &str, error: &toml::de::Error) -> Mistake {
    let offset = error.span().map_or(0, |span| span.start);
    let start = text
        .get(..offset)
        .and_then(|before| before.rfind('\n'))
        .map_or(0, |at| at + 1);
    let line = text[start..].lines().next().unwrap_or_default().trim();
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let after_digits = value.trim_start_matches(|c: char| c.is_ascii_digit());
    let hint = if value.starts_with(['“', '”', '„', '‘', '’']) {
        "; write straight quotes"
    } else if after_digits != value && after_digits.starts_with(',') {
        "; write decimals with a point"
    } else {
        ""
    };
    let shown = line
        .chars()
        .take(80)
        .collect::<String>()
        .replace(char::is_control, " ");
    at(
        offset,
        format!("{}, in `{shown}`{hint}", error.message().trim()),
    )
}

fn fold_keys(table: DeTable<'_>) -> Result<DeTable<'_>, Mistake> {
    let mut folded = DeTable::new();
    for (key, mut value) in table {
        let key = Spanned::new(key.span(), key.get_ref().to_lowercase().into());
        match (AsRef::<str>::as_ref(key.get_ref()), value.get_mut()) {
            (name, _) if VERBATIM_TABLES.contains(&name) => {}
            // Its keys are paths, but theirs are ours.
            ("disks", DeValue::Table(disks)) => disks
                .iter_mut()
                .try_for_each(|(_, disk)| fold_within(disk.get_mut()))?,
            (_, value) => fold_within(value)?,
        }
        let Some(other) = folded.get_mut(&key) else {
            folded.insert(key, value);
            continue;
        };
        let later = other.span().start.max(value.span().start);
        match (other.get_mut(), value.into_inner()) {
            // As with [[Node]] and [[node]].
            (DeValue::Array(sections), DeValue::Array(more))
                if more.iter().any(|item| item.get_ref().is_table()) =>
            {
                more.into_iter().for_each(|section| sections.push(section));
                sections.sort_by_key(|section| section.span().start);
            }
            _ => {
                return Err(at(
                    later,
                    format!("{:?} is there twice, in two letter cases", key.get_ref()),
                ));
            }
        }
    }
    Ok(folded)
}

/// The parser has limited the depth.
fn fold_within(value: &mut DeValue<'_>) -> Result<(), Mistake> {
    match value {
        DeValue::Table(table) => *table = fold_keys(std::mem::take(table))?,
        DeValue::Array(items) => items
            .iter_mut()
            .try_for_each(|item| fold_within(item.get_mut()))?,
        _ => {}
    }
    Ok(())
}
