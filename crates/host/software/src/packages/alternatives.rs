//! The links of Debian's alternatives, such as `/usr/bin/java`, which no package lists.

use std::fs;
use std::path::Path;

use crate::archive::{Archive, Content};
use crate::trees::children;

const RECORDS: &str = "/var/lib/dpkg/alternatives";
const LINKS: &str = "/etc/alternatives";

/// Adds those that can lead to something in the archive: to the host's choice, or else to the best.
pub fn add(archive: &mut Archive) {
    for record in children(RECORDS) {
        let name = record.file_name().unwrap_or_default().to_string_lossy();
        let text = fs::read_to_string(&record).unwrap_or_default();
        let current = fs::read_link(Path::new(LINKS).join(&*name)).unwrap_or_default();
        for [name, link, target] in choose(&name, &text, &current, |path| archive.has(path)) {
            let middle = Path::new(LINKS).join(name);
            archive.add(&middle, Content::Link(target.into()));
            archive.add_missing(link, Content::Link(middle));
        }
    }
}

/// The name, the place and the target of each link of a group.
///
/// A record has a line with the mode and one with the main link. Each further link has a name and
/// a place, and an empty line follows. Each choice then has a path, a priority, and a path for each
/// further link.
fn choose<'a>(
    name: &'a str,
    record: &'a str,
    current: &Path,
    is_there: impl Fn(&str) -> bool,
) -> Vec<[&'a str; 3]> {
    let Some((head, choices)) = record.split_once("\n\n") else {
        return Vec::new();
    };
    let links = Vec::from_iter([name].into_iter().chain(head.lines().skip(1)));
    let (links, choices) = (links.as_chunks::<2>().0, Vec::from_iter(choices.lines()));
    let choices = choices.chunks_exact(links.len().max(1) + 1);
    let rank = |choice: &&[&str]| {
        (
            Path::new(choice[0]) == current,
            choice[1].parse::<i32>().ok(),
        )
    };
    let best = choices
        .filter(|choice| is_there(choice[0]))
        .max_by_key(rank);
    let targets = best
        .into_iter()
        .flat_map(|it| it[..1].iter().chain(&it[2..]));
    (links.iter().zip(targets))
        .filter(|(_, target)| !target.is_empty() && is_there(target))
        .map(|(&[name, link], &target)| [name, link, target])
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_choice_wins_if_it_is_there_and_otherwise_the_highest_that_is() {
        let record = "auto\n/bin/ed\ned.1\n/man/ed.1\n\n/a\n30\n/a.1\n/b\n10\n\n/c\n20\n/c.1\n\n";
        let choose = |current: &str, there: &str| {
            let is_there = |path: &str| there.split(' ').any(|it| it == path);
            choose("ed", record, current.as_ref(), is_there)
                .concat()
                .join(" ")
        };
        assert_eq!(choose("/b", "/a /b"), "ed /bin/ed /b");
        assert_eq!(
            choose("/a", "/b /c /c.1"),
            "ed /bin/ed /c ed.1 /man/ed.1 /c.1"
        );
        assert_eq!(choose("/a", "/a.1"), "");
    }
}
