//! Words for a node's `/bin/sh`.

use std::collections::BTreeMap;

use crate::place::Result;
use crate::text::Text;
use crate::yaml::{Content, Value};

pub use shell_words::quote;

/// Where every node has BusyBox's commands, whatever its image has.
pub const BIN: &str = "/.vtsim/bin";

/// Defines `exit_on_crash STATUS`, for a script that goes on after a failure. It ends the script if
/// the status is that of SIGILL, SIGABRT, SIGBUS or SIGSEGV, so that a strict run fails.
pub const EXIT_ON_CRASH: &str = "exit_on_crash() { case $1 in 132|134|135|139) exit $1; esac; }";

/// The private values that a node's scripts refer to as `${1}`, `${2}` and so on.
#[derive(Default)]
pub struct Parameters {
    numbers: BTreeMap<String, usize>,
}

impl Parameters {
    /// One word, with a parameter for each private part.
    pub fn quote(&mut self, word: &Text) -> String {
        if !word.is_private() {
            return quote(word.as_str()).into();
        }
        let quote_part = |(part, is_private): (&str, bool)| match is_private {
            true => {
                let next = self.numbers.len() + 1;
                let number = self.numbers.entry(part.into()).or_insert(next);
                format!("\"${{{number}}}\"")
            }
            false => quote(part).into(),
        };
        word.parts().map(quote_part).collect()
    }

    pub fn join(&mut self, words: &[Text]) -> String {
        let words: Vec<String> = words.iter().map(|word| self.quote(word)).collect();
        words.join(" ")
    }

    pub fn may_be_used_in(script: &str) -> bool {
        script.contains("\"${")
    }

    /// In the order of their numbers.
    pub fn values(&self) -> Vec<&str> {
        let mut values: Vec<&str> = self.numbers.keys().map(String::as_str).collect();
        values.sort_by_cached_key(|&value| self.numbers[value]);
        values
    }
}

/// A list is the words themselves. Text is split at spaces, with quotes but no other shell syntax.
pub fn words(value: &Value) -> Result<Vec<Text>> {
    let Content::Text(text) = &value.content else {
        let word = |item: &Value| match item.is_null() {
            true => Ok(Text::default()),
            false => item.traced_text().cloned(),
        };
        return value.items().iter().map(word).collect();
    };
    split(text).ok_or_else(|| value.wrong("has a quote that is never closed"))
}

/// None if a quote is never closed. The crate's own `split` would lose the letters' origins.
fn split(text: &Text) -> Option<Vec<Text>> {
    let (mut words, mut word, mut open_quote) = (Vec::new(), None::<Text>, None);
    let mut letters = text.letters().peekable();
    while let Some((letter, origin)) = letters.next() {
        match (letter, open_quote) {
            (' ' | '\t' | '\n', None) => words.extend(word.take()),
            ('\'' | '"', None) => {
                word.get_or_insert_default();
                open_quote = Some(letter);
            }
            _ if open_quote == Some(letter) => open_quote = None,
            ('\\', None | Some('"')) => {
                let escaped =
                    letters.next_if(|(next, _)| open_quote.is_none() || "$`\"\\\n".contains(*next));
                match escaped.unwrap_or((letter, origin)) {
                    ('\n', _) => {}
                    (letter, origin) => word.get_or_insert_default().push(letter, origin),
                }
            }
            _ => word.get_or_insert_default().push(letter, origin),
        }
    }
    words.extend(word);
    open_quote.is_none().then_some(words)
}

/// Commands that make the file `path`, and its folder.
pub fn write_file(path: &str, content: &Text, parameters: &mut Parameters) -> String {
    let write = format!("printf %s {} >{}", parameters.quote(content), quote(path));
    match path.rsplit_once('/') {
        Some((folder, _)) if !folder.is_empty() => {
            format!("{BIN}/mkdir -p -- {}\n{write}", quote(folder))
        }
        _ => write,
    }
}
