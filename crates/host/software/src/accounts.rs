//! A node's users and groups: a few of its own, and those of the host's that its packages need.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;

use crate::archive::{Archive, Entry};
use crate::erofs::read_file;

pub const PASSWD: &str = "/etc/passwd";
pub const GROUP: &str = "/etc/group";
/// PAM turns away a user who is not in it.
const SHADOW: &str = "/etc/shadow";
const OWN_USERS: &str = "root:x:0:0::/root:/bin/sh\nwww-data:x:33:33::/:/bin/false\nnobody:x:65534:65534::/:/bin/false\n";
const OWN_GROUPS: &str = "root:x:0:\ntty:x:5:\nwww-data:x:33:\nnogroup:x:65534:\n";
/// On Debian, people come after these, and the accounts that every machine has come before.
pub const IDS_OF_PACKAGES: Range<u32> = 100..1000;

/// The system accounts of the host, and which of them are wanted. No password is ever read.
pub struct Accounts {
    pub users: Table,
    pub groups: Table,
}

pub struct Table {
    /// The fields of each line, by its number.
    records: Vec<(u32, Vec<String>)>,
    wanted: BTreeSet<u32>,
}

impl Table {
    fn new(text: &str, fields: usize) -> Self {
        let record = |line: &str| {
            let record = Vec::from_iter(line.split(':').map(String::from));
            let id = record.get(2)?.parse().ok()?;
            let is_of_system = id < IDS_OF_PACKAGES.end || id == 65_534;
            (is_of_system && record.len() == fields).then_some((id, record))
        };
        Self {
            records: text.lines().filter_map(record).collect(),
            wanted: BTreeSet::new(),
        }
    }

    /// Returns the number, if the host has a system account of this name.
    pub fn want_named(&mut self, name: &str) -> Option<u32> {
        let &(id, _) = self.records.iter().find(|(_, record)| record[0] == name)?;
        Some(self.want(id))
    }

    /// Returns the number, or root's if it is no system account's.
    pub fn want(&mut self, id: u32) -> u32 {
        let is_known = self.records.iter().any(|&(other, _)| other == id);
        self.wanted.extend(is_known.then_some(id));
        if is_known { id } else { 0 }
    }

    pub fn is_wanted(&self, id: u32) -> bool {
        self.wanted.contains(&id)
    }

    fn chosen(&self) -> impl Iterator<Item = &[String]> {
        let chosen = self.records.iter().filter(|(id, _)| self.is_wanted(*id));
        chosen.map(|(_, record)| &record[..])
    }
}

impl Accounts {
    pub fn of_host() -> Self {
        let [users, groups] = [PASSWD, GROUP].map(|it| fs::read_to_string(it).unwrap_or_default());
        Self::new(&users, &groups)
    }

    fn new(users: &str, groups: &str) -> Self {
        Self {
            users: Table::new(users, 7),
            groups: Table::new(groups, 4),
        }
    }

    /// Writes the files, with only the wanted accounts, for [`merge`].
    pub fn write(mut self, archive: &mut Archive) {
        let (mut users, mut names) = (String::new(), BTreeSet::new());
        for user in self.users.chosen() {
            if let [name, _, uid, gid, _, home, shell] = user {
                users += &format!("{name}:x:{uid}:{gid}::{home}:{shell}\n");
                names.insert(name.as_str());
                self.groups.want(gid.parse().unwrap_or(0));
            }
        }
        let group = |group: &[String]| {
            let members = Vec::from_iter(group[3].split(',').filter(|it| names.contains(it)));
            format!("{}:x:{}:{}\n", group[0], group[2], members.join(","))
        };
        let groups: String = self.groups.chosen().map(group).collect();
        archive.add(PASSWD, Entry::text(&users, 0o644));
        archive.add(GROUP, Entry::text(&groups, 0o644));
    }
}

fn text_of(archive: &Archive, path: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&read_file(archive, path)?).into())
}

/// `lines`, and then those of `others` that have new names.
fn joined(lines: &str, others: &str) -> String {
    let name = |line: &str| line.split(':').next().map(String::from);
    let known: BTreeSet<_> = lines.lines().map(name).collect();
    let others = others.lines().filter(|line| !known.contains(&name(line)));
    let all = lines.lines().chain(others);
    all.map(|line| format!("{line}\n")).collect()
}

/// The text of [`PASSWD`] or [`GROUP`] in a node with these programs, and perhaps its own root.
pub fn file(path: &str, root: Option<&Archive>, programs: &Archive) -> String {
    let default = if path == PASSWD {
        OWN_USERS
    } else {
        OWN_GROUPS
    };
    let own = root.and_then(|root| text_of(root, path));
    let added = text_of(programs, path).unwrap_or_default();
    joined(own.as_deref().unwrap_or(default), &added)
}

/// Moves the accounts of `programs` to `root`, which gets a few of our own if it has none.
pub fn merge(root: &mut Archive, programs: &mut Archive) {
    let added = text_of(programs, PASSWD).unwrap_or_default();
    let has_own = root.has(PASSWD);
    for path in [PASSWD, GROUP] {
        if programs.has(path) || !root.has(path) {
            root.add(path, Entry::text(&file(path, Some(root), programs), 0o644));
        }
        programs.remove(path.as_ref());
    }
    let users = if has_own {
        added
    } else {
        joined(OWN_USERS, &added)
    };
    let names = users.lines().filter_map(|line| line.split(':').next());
    let locked: String = names.map(|name| format!("{name}:*:::::::\n")).collect();
    if !locked.is_empty() {
        let shadow = joined(&text_of(root, SHADOW).unwrap_or_default(), &locked);
        root.add(SHADOW, Entry::text(&shadow, 0o600));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_wanted_system_accounts_come_and_a_roots_own_stay() {
        let mut accounts = Accounts::new(
            "db:secret:105:110:Someone:/var/db:/bin/sh\nme:x:1000:1000::/home/me:/bin/sh\nweb:x:106:1::/:/bin/sh\n",
            "db:x:110:\ncerts:x:111:me,db,web\nother:x:112:db\n",
        );
        assert_eq!(accounts.users.want_named("db"), Some(105));
        assert_eq!(accounts.users.want_named("me"), None);
        assert_eq!([1000, 111].map(|id| accounts.groups.want(id)), [0, 111]);
        let (mut programs, mut root) = (Archive::default(), Archive::default());
        accounts.write(&mut programs);
        root.text(GROUP, "db:x:7:");
        merge(&mut root, &mut programs);
        let text = |path| text_of(&root, path).unwrap();
        assert_eq!(
            text(PASSWD),
            format!("{OWN_USERS}db:x:105:110::/var/db:/bin/sh\n")
        );
        assert_eq!(text(GROUP), "db:x:7:\ncerts:x:111:db\n");
        assert!(text(SHADOW).ends_with("\nnobody:*:::::::\ndb:*:::::::\n"));
        assert!(!programs.has(PASSWD));
    }
}
