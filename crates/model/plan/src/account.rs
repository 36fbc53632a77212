//! Finds whom a node's commands run as, in the way that Docker reads a `user`.

#[derive(Debug, PartialEq, Eq)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    /// The further groups that list the user.
    pub groups: Vec<u32>,
    pub home: String,
}

/// The lines of /etc/passwd or /etc/group that have a name, a password and a number.
fn records(file: &str) -> impl Iterator<Item = (u32, Vec<&str>)> {
    file.lines().filter_map(|line| {
        let fields: Vec<&str> = line.trim().split(':').collect();
        Some((fields.get(2)?.parse().ok()?, fields))
    })
}

/// A number need not be listed.
fn find<'a>(word: &str, file: &'a str) -> Option<(u32, Vec<&'a str>)> {
    match word.parse() {
        Ok(id) => records(file)
            .find(|(other, _)| *other == id)
            .or(Some((id, Vec::new()))),
        Err(_) => records(file).find(|(_, fields)| fields[0] == word),
    }
}

impl Account {
    /// `user` is a name or a number, and may have `:GROUP` after it. The others are the node's files.
    pub fn find(user: &str, passwd: &str, group: &str) -> Result<Self, String> {
        let (name, group_name) = user.split_once(':').unwrap_or((user, ""));
        let (uid, fields) = find(if name.is_empty() { "0" } else { name }, passwd)
            .ok_or(format!("its /etc/passwd has no user {name:?}"))?;
        let home = fields.get(5).filter(|home| !home.is_empty());
        let mut account = Self {
            uid,
            gid: fields.get(3).and_then(|id| id.parse().ok()).unwrap_or(0),
            groups: Vec::new(),
            home: home.copied().unwrap_or("/").into(),
        };
        if group_name.is_empty() {
            let lists_user =
                |members: &&str| members.split(',').any(|one| fields.first() == Some(&one));
            let groups = records(group).filter(|(_, fields)| fields.get(3).is_some_and(lists_user));
            account.groups = groups.map(|(gid, _)| gid).collect();
        } else {
            account.gid = find(group_name, group)
                .ok_or(format!("its /etc/group has no group {group_name:?}"))?
                .0;
        }
        Ok(account)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_must_be_listed_and_numbers_need_not() {
        let passwd = "root:x:0:0::/root:/bin/sh\nbroken\ndb:x:70:71::/var/db:/bin/sh\n";
        let group = "db:x:71:\nssl:x:9:www,db\nstaff:x:50:dba\n";
        let find = |user| {
            Account::find(user, passwd, group).map(|it| (it.uid, it.gid, it.groups, it.home))
        };
        assert_eq!(find("db"), Ok((70, 71, vec![9], "/var/db".into())));
        assert_eq!(find("70"), find("db"));
        assert_eq!(find("db:staff"), Ok((70, 50, vec![], "/var/db".into())));
        assert_eq!(find("1000"), Ok((1000, 0, vec![], "/".into())));
        assert_eq!(find("1000:7"), Ok((1000, 7, vec![], "/".into())));
        assert!(find("www").unwrap_err().contains("no user \"www\""));
        assert!(find("db:www").unwrap_err().contains("no group \"www\""));
    }
}
