//! Splits a command that is written as text into its words, as each tool's own library does. No
//! shell reads it. The crates for this would lose the letters' origins, and know only one dialect.

use crate::place::{Note, Result};
use crate::text::Text;
use crate::yaml::{Content, Value};

#[derive(Clone, Copy, PartialEq)]
pub enum Splitting {
    /// go-shellwords. A backslash is dropped in double quotes too. `$(…)` and backquotes stay as they
    /// are, in one word. The command ends at any of a shell's operators.
    Compose,
    /// Google's shlex. Backslashes are as in Compose, and `#` starts a comment.
    Containerlab,
    /// GLib, whose quotes and comments are a shell's.
    Shadow,
}

const OPERATORS: &str = ";&|<>";

/// A list is the words themselves.
pub fn of_list(list: &Value) -> Result<Vec<Text>> {
    let word = |item: &Value| match item.is_null() {
        true => Ok(Text::default()),
        false => item.traced_text().cloned(),
    };
    list.items().iter().map(word).collect()
}

/// `value` is a list or text.
pub fn of(value: &Value, splitting: Splitting, notes: &mut Vec<Note>) -> Result<Vec<Text>> {
    let Content::Text(text) = &value.content else {
        return of_list(value);
    };
    let (words, operator) = split(text, splitting).map_err(|cause| value.wrong(cause))?;
    notes.extend(operator.map(|operator| {
        value.note(format!(
            "ends before its {operator}, as in Compose, where no shell reads it; for a shell, write sh -c \"…\""
        ))
    }));
    Ok(words)
}

/// Also returns the operator at which it has stopped.
fn split(
    text: &Text,
    splitting: Splitting,
) -> std::result::Result<(Vec<Text>, Option<char>), &str> {
    let (mut words, mut word) = (Vec::new(), None::<Text>);
    // The letter that will end the quotes or the substitution that is open.
    let mut closing = None;
    let is_compose = splitting == Splitting::Compose;
    let mut letters = text.letters().peekable();
    while let Some((letter, origin)) = letters.next() {
        let mut kept = Some((letter, origin));
        match (letter, closing) {
            (' ' | '\t' | '\r' | '\n', None) => {
                words.extend(word.take());
                continue;
            }
            ('#', None) if !is_compose && word.is_none() => {
                letters.find(|&(letter, _)| letter == '\n');
                continue;
            }
            ('\\', Some('\'')) => {}
            ('\\', _) if splitting != Splitting::Shadow => {
                kept = Some(letters.next().ok_or("ends in a backslash")?);
            }
            ('\\', _) => {
                let is_escaped =
                    |(next, _): &(char, _)| closing.is_none() || "$`\"\\\n".contains(*next);
                kept = letters.next_if(is_escaped).or(kept);
                if kept.is_some_and(|(letter, _)| letter == '\n') {
                    continue;
                }
            }
            ('\'' | '"', None) => (closing, kept) = (Some(letter), None),
            _ if closing == Some(letter) => {
                closing = None;
                kept = kept.filter(|_| matches!(letter, '`' | ')'));
            }
            (_, Some(_)) => {}
            _ if !is_compose => {}
            ('`', None) => closing = Some('`'),
            ('(', None) if word.as_ref().is_some_and(|it| it.as_str().ends_with('$')) => {
                closing = Some(')');
            }
            ('(' | ')', None) => return Err("has a bracket outside quotes, which Compose refuses"),
            _ if OPERATORS.contains(letter) => {
                // That is the descriptor, as in `2>`.
                let is_number = |it: &Text| it.as_str().starts_with(|c: char| c.is_ascii_digit());
                words.extend(word.filter(|it| letter != '>' || !is_number(it)));
                return Ok((words, Some(letter)));
            }
            _ => {}
        }
        let word = word.get_or_insert_default();
        if let Some((letter, origin)) = kept {
            word.push(letter, origin);
        }
    }
    words.extend(word);
    match closing {
        Some(_) => Err("has a quote that is never closed"),
        None => Ok((words, None)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_tool_has_its_own_rules() {
        for (text, expected) in [
            (
                r#"a "b\ c\n" '\d' e\ f """#,
                [r"a|b cn|\d|e f|", r"a|b cn|\d|e f|", r"a|b\ c\n|\d|e f|"],
            ),
            ("a 2>&1 b", ["a", "a|2>&1|b", "a|2>&1|b"]),
            ("a>b", ["a", "a>b", "a>b"]),
            ("a#b #c\nd", ["a#b|#c|d", "a#b|d", "a#b|d"]),
            (
                "$(a b) `c;d` '&'",
                ["$(a b)|`c;d`|&", "$(a|b)|`c;d`|&", "$(a|b)|`c;d`|&"],
            ),
            ("a \\\n b", ["a|\n|b", "a|\n|b", "a|b"]),
            ("a (b)", ["!", "a|(b)", "a|(b)"]),
            ("a 'b", ["!"; 3]),
        ] {
            let all = [
                Splitting::Compose,
                Splitting::Containerlab,
                Splitting::Shadow,
            ];
            let found = all.map(|splitting| match split(&text.into(), splitting) {
                Ok((words, _)) => Text::join(&words, "|").as_str().to_owned(),
                Err(_) => "!".into(),
            });
            assert_eq!(found, expected, "{text}");
        }
    }
}
