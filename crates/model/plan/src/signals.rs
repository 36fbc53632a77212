//! Linux's signals, by the names that images and other tools' files give them.

/// From 1.
const NAMES: [&str; 31] = [
    "HUP", "INT", "QUIT", "ILL", "TRAP", "ABRT", "BUS", "FPE", "KILL", "USR1", "SEGV", "USR2",
    "PIPE", "ALRM", "TERM", "STKFLT", "CHLD", "CONT", "STOP", "TSTP", "TTIN", "TTOU", "URG",
    "XCPU", "XFSZ", "VTALRM", "PROF", "WINCH", "IO", "PWR", "SYS",
];
/// As glibc and Docker have them.
const RTMIN: i32 = 34;
const RTMAX: i32 = 64;

/// Of `SIGINT`, `int`, `2` or `SIGRTMIN+3`.
pub fn signal_number(text: &str) -> Option<i32> {
    let text = text.trim().to_ascii_uppercase();
    let name = text.strip_prefix("SIG").unwrap_or(&text);
    let from = |base: &str, number: i32| match name.strip_prefix(base)? {
        "" => Some(number),
        offset => number.checked_add(offset.parse().ok()?),
    };
    let named = NAMES.iter().zip(1..).find(|(other, _)| **other == name);
    let number = (named.map(|(_, number)| number))
        .or_else(|| from("RTMIN", RTMIN))
        .or_else(|| from("RTMAX", RTMAX))
        .or_else(|| text.parse().ok());
    number.filter(|number| (1..=RTMAX).contains(number))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signal_has_a_name_or_a_number() {
        let texts = ["SIGQUIT", "winch", " 9", "SIGRTMIN+3", "RTMAX-1", "SYS"];
        assert_eq!(texts.map(signal_number), [3, 28, 9, 37, 63, 31].map(Some));
        for text in ["", "0", "65", "SIG", "SIG9", "RTMIN+31", "TERMINATE"] {
            assert_eq!(signal_number(text), None, "{text}");
        }
    }
}
