//! Turns any text into names that a scenario takes, each different from the others.

use std::collections::BTreeSet;

/// A host name has 63, and a number or two may be added.
const MAX_NODE_CHARS: usize = 54;
const MAX_INTERFACE_CHARS: usize = 15;

/// The names that are taken, in lower case.
pub struct Names {
    taken: BTreeSet<String>,
    /// Goes before a name that starts with no letter.
    prefix: &'static str,
    max_chars: usize,
    /// Makes a name differ from one that is taken. It never goes back, so that each claim is quick.
    next_suffix: usize,
}

impl Names {
    /// For nodes, groups and switches together.
    pub fn of_nodes() -> Self {
        Self::new(&["localhost"], "n", MAX_NODE_CHARS)
    }

    /// For those of one node.
    pub fn of_interfaces() -> Self {
        Self::new(&["lo", "all", "default"], "if", MAX_INTERFACE_CHARS)
    }

    fn new(reserved: &[&str], prefix: &'static str, max_chars: usize) -> Self {
        let taken = reserved.iter().map(|&name| name.into()).collect();
        Self {
            taken,
            prefix,
            max_chars,
            next_suffix: 2,
        }
    }

    /// `wanted`, or a name like it. With a `count` over 1, those of the group's members are taken too.
    pub fn claim(&mut self, wanted: &str, count: usize) -> String {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '_';
        let mut base = wanted.replace(|c| !is_allowed(c), "-");
        if !base.starts_with(|c: char| c.is_ascii_alphabetic()) {
            base.insert_str(0, self.prefix);
        }
        base.truncate(self.max_chars);
        let mut name = base.clone();
        loop {
            let all = members(&name, count).into_iter().chain([name.clone()]);
            let all: Vec<String> = all.map(|name| name.to_lowercase()).collect();
            if !all.iter().any(|name| self.taken.contains(name)) {
                self.taken.extend(all);
                return name;
            }
            let suffix = format!("-{}{}", self.next_suffix, if count > 1 { "-" } else { "" });
            self.next_suffix += 1;
            base.truncate(self.max_chars - suffix.len());
            name = format!("{base}{suffix}");
        }
    }
}

/// The nodes that a section of this name and count makes.
pub fn members(name: &str, count: usize) -> Vec<String> {
    match count {
        1 => vec![name.into()],
        _ => (1..=count).map(|index| format!("{name}{index}")).collect(),
    }
}

/// Whether it can stand in `/etc/hosts`, and in a `sed` command that puts it there.
pub fn is_host_name(name: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    (1..=253).contains(&name.len()) && name.chars().all(is_allowed)
}
