//! Suggestions for misspelt keys and names.

/// `; did you mean "…"?` if one of `known` is close to `word`, or nothing.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let word: String = word.chars().take(64).collect::<String>().to_lowercase();
    let max_edits = 1.max(word.len() / 3);
    let distance = |other: &str| strsim::damerau_levenshtein(&word, &other.to_lowercase());
    known
        .into_iter()
        .filter(|other| other.len().abs_diff(word.len()) <= max_edits)
        .map(|other| (distance(other), other))
        .min()
        .filter(|(distance, _)| *distance <= max_edits)
        .map(|(_, other)| format!("; did you mean {other:?}?"))
        .unwrap_or_default()
}
