//! Words for a node's `/bin/sh`.

use std::collections::BTreeMap;

use vtsim_plan::WARN;

use crate::text::Text;

pub use shell_words::quote;

/// Where every node has BusyBox's commands, whatever its image has.
pub const BIN: &str = "/.vtsim/bin";

/// Defines `exit_on_crash STATUS`, for a script that goes on after a failure. It ends the script if
/// the status is that of SIGILL, SIGABRT, SIGBUS or SIGSEGV, so that a strict run fails.
pub const EXIT_ON_CRASH: &str = "exit_on_crash() { case $1 in 132|134|135|139) exit $1; esac; }";

/// Defines `warn_of COMMAND`, for just after that has failed. It keeps the status.
pub fn define_warn_of() -> String {
    format!(
        "warn_of() {{ set -- \"$1\" $?; {WARN} \"the command $1 exited with $2\"; return $2; }}"
    )
}

/// To follow a command, which is to be `shown` so.
pub fn or_warn(shown: &str) -> String {
    format!("|| warn_of {}", quote(&format!("`{shown}`")))
}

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
