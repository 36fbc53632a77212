//! What a package makes when it is installed or started, and so does not list.
//!
//! Its scripts, and its files for systemd, name those things. Nothing is run. What an administrator
//! has added is not named there, and so stays on the host.

use std::fs;
use std::path::{Path, PathBuf};

const SCRIPTS: &str = "/var/lib/dpkg/info";
/// Has each package's name beside the configuration files that it has written with ucf.
const UCF_REGISTRY: &str = "/var/lib/ucf/registry";
const ADDS_ACCOUNTS: [&str; 4] = ["adduser", "useradd", "addgroup", "groupadd"];
/// A service's keys, with the folders in which systemd makes what they name.
const UNIT_FOLDERS: [(&str, &str); 4] = [
    ("RuntimeDirectory", "/run"),
    ("StateDirectory", "/var/lib"),
    ("LogsDirectory", "/var/log"),
    ("CacheDirectory", "/var/cache"),
];

#[derive(Debug, Default, PartialEq)]
pub struct Installation {
    /// Each may be the name of a user or a group.
    pub names: Vec<String>,
    /// Each may be a file that it has made.
    pub paths: Vec<PathBuf>,
    /// These are certain, wherever they are.
    pub configuration: Vec<PathBuf>,
    pub folders: Vec<Folder>,
}

/// The host may lack it, unless the service has run there.
#[derive(Debug, PartialEq)]
pub struct Folder {
    pub path: PathBuf,
    pub mode: u32,
    pub user: String,
    pub group: String,
}

impl Installation {
    /// `files` are those that the package lists.
    pub fn read(full_name: &str, files: &[PathBuf]) -> Self {
        let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
        let mut found = Self::default();
        // The last removes what the others have made, and so names it too.
        for script in ["preinst", "postinst", "postrm"] {
            found.read_script(&read(format!("{SCRIPTS}/{full_name}.{script}").as_ref()));
        }
        for file in files {
            match file.parent().and_then(|it| it.file_name()?.to_str()) {
                Some("sysusers.d") => found.names.extend(words(&read(file)).map(String::from)),
                Some("tmpfiles.d") => found.read_tmpfiles(&read(file)),
                Some("system") if file.extension() == Some("service".as_ref()) => {
                    found.read_unit(&read(file));
                }
                _ => {}
            }
        }
        for line in read(UCF_REGISTRY.as_ref()).lines() {
            if let [package, path] = Vec::from_iter(line.split_whitespace())[..]
                && full_name.split(':').next() == Some(package)
            {
                found.configuration.push(path.into());
            }
        }
        found
    }

    fn read_script(&mut self, script: &str) {
        let lines = script.lines().filter(|line| !line.trim().starts_with('#'));
        let adds_accounts = ADDS_ACCOUNTS.iter().any(|command| script.contains(command));
        for line in lines {
            let makes_folder = line.contains("mkdir") || line.contains("install -d");
            for word in words(line) {
                match word.starts_with('/') {
                    true if makes_folder => self.folders.push(Folder::of_root(word.into())),
                    true => self.paths.push(word.into()),
                    false => self.names.extend(adds_accounts.then(|| word.into())),
                }
            }
        }
    }

    fn read_tmpfiles(&mut self, text: &str) {
        for line in text.lines() {
            if let ["d" | "D", path, ref rest @ ..] = Vec::from_iter(line.split_whitespace())[..] {
                let field = |index: usize| rest.get(index).copied().unwrap_or("-");
                self.folders.push(Folder {
                    path: path.into(),
                    mode: mode(field(0)),
                    user: field(1).into(),
                    group: field(2).into(),
                });
            }
        }
    }

    fn read_unit(&mut self, unit: &str) {
        let value = |key: &str| {
            let mut lines = unit.lines().rev();
            lines.find_map(|line| line.strip_prefix(key)?.strip_prefix('=').map(str::trim))
        };
        let user = value("User").unwrap_or("root");
        for (key, parent) in UNIT_FOLDERS {
            let names = value(key).into_iter().flat_map(str::split_whitespace);
            self.folders.extend(names.map(|name| Folder {
                path: Path::new(parent).join(name),
                mode: mode(value(&format!("{key}Mode")).unwrap_or_default()),
                user: user.into(),
                group: value("Group").unwrap_or(user).into(),
            }));
        }
    }
}

impl Folder {
    fn of_root(path: PathBuf) -> Self {
        Self {
            path,
            mode: 0o755,
            user: String::new(),
            group: String::new(),
        }
    }
}

fn mode(text: &str) -> u32 {
    u32::from_str_radix(text, 8).map_or(0o755, |mode| mode & 0o7777)
}

/// Those with a variable in them are left out.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let is_part = |letter: char| letter.is_ascii_alphanumeric() || "/._+-${}".contains(letter);
    let words = text.split(move |letter| !is_part(letter));
    words.filter(|word| !word.is_empty() && !word.contains('$'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_units_and_tmpfiles_name_accounts_files_and_folders() {
        let mut found = Installation::default();
        found.read_script("# /etc/no\nrm -f '/etc/a/b.conf'* /etc/$X/c\nmkdir -p /var/lib/a\n");
        assert_eq!(
            (found.names.len(), &found.paths[..]),
            (0, &["/etc/a/b.conf".into()][..])
        );
        found.read_script("U=\"db\"\nadduser --system $U");
        assert!(found.names.contains(&"db".into()));
        found.read_tmpfiles("# d /no\nd /run/b 2775 db adm -\nf /run/file\nD /run/c\n");
        found.read_unit("[Service]\nUser=db\nRuntimeDirectory=d e\nRuntimeDirectoryMode=0700\n");
        let describe = |it: &Folder| {
            format!(
                "{} {:o} {}:{}",
                it.path.display(),
                it.mode,
                it.user,
                it.group
            )
        };
        assert_eq!(
            Vec::from_iter(found.folders.iter().map(describe)),
            [
                "/var/lib/a 755 :",
                "/run/b 2775 db:adm",
                "/run/c 755 -:-",
                "/run/d 700 db:db",
                "/run/e 700 db:db"
            ]
        );
    }
}
