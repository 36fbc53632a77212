//! What the formats have in common: numbers, and lines with comments.

/// A finite number. The error quotes the word.
pub fn number(word: &str) -> Result<f64, String> {
    let hint = if word.contains(',') {
        "; write decimals with a point"
    } else {
        ""
    };
    let parsed = word
        .trim()
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite());
    parsed.ok_or_else(|| {
        format!(
            "{:?} is not a number{hint}",
            word.chars().take(40).collect::<String>()
        )
    })
}

/// Each line that has anything but a `#` comment, trimmed, with its number.
pub fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    (1..).zip(lines).filter(|(_, line)| !line.is_empty())
}
