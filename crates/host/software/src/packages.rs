//! Brings what a program from a Debian package needs to start, and no secret of the host's.
//!
//! That is the files of its package and of those that it needs (`database`), what those have made
//! on the host (`installation`), and their `alternatives`.

mod alternatives;
mod database;
mod installation;

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use md5::{Digest, Md5};
use memchr::memmem;

use crate::accounts::{Accounts, IDS_OF_PACKAGES};
use crate::archive::{Archive, Content, Entry, HardLinks};
use crate::trees::{children, is_optimized_bytecode, keep_date_of_source};
use database::Database;
use installation::{Folder, Installation};

const UNWANTED: [&str; 10] = [
    "/gconv/",
    "/share/bash-completion/",
    "/share/bug/",
    "/share/doc/",
    "/share/doc-base/",
    "/share/info/",
    "/share/lintian/",
    "/share/locale/",
    "/share/man/",
    "/systemd/",
];
/// A file that an installation has made elsewhere is the host's own data.
const PLACES_OF_SETTINGS: [&str; 3] = ["/etc", "/usr", "/var/www"];
/// A folder in one of these that belongs to a package's user comes too, empty.
const PLACES_OF_DATA: [&str; 4] = ["/var/cache", "/var/lib", "/var/log", "/var/spool"];

pub struct Packages {
    database: LazyCell<Database>,
    added: BTreeSet<String>,
    hard_links: HardLinks,
    accounts: Accounts,
}

fn is_wanted(path: &Path) -> bool {
    let path = format!("{}/", path.display());
    !UNWANTED.iter().any(|part| path.contains(part))
}

/// A configuration file is public if it is as it was shipped. Otherwise all must be allowed to read
/// it, and it must be no key, nor the public half of one of the host's.
fn is_public(file: &Path, mode: u32, shipped_sum: impl FnOnce() -> Option<String>) -> bool {
    let is_for_all = mode & 0o004 != 0;
    if !file.starts_with("/etc") {
        return is_for_all;
    }
    let Ok(bytes) = fs::read(file) else {
        return false;
    };
    let is_key = memmem::find(&bytes, b"PRIVATE KEY-----").is_some()
        || file.to_string_lossy().ends_with("_key.pub");
    let sum = || {
        Md5::digest(&bytes)
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    };
    is_for_all && !is_key || shipped_sum() == Some(sum())
}

impl Packages {
    pub fn new() -> Self {
        Self {
            database: LazyCell::new(Database::read),
            added: BTreeSet::new(),
            hard_links: HardLinks::default(),
            accounts: Accounts::of_host(),
        }
    }

    /// None if no package owns `program`. Otherwise the files of its own, unless they came before.
    pub fn add_files_of(&mut self, program: &Path, archive: &mut Archive) -> Option<Vec<PathBuf>> {
        let (mut wanted, mut names) = (vec![database::owner(program)?], Vec::new());
        while let Some(name) = wanted.pop() {
            if let Some(package) = self.database.get(&name)
                && self.added.insert(name)
            {
                names.push(package.full_name.clone());
                wanted.extend(self.database.needs_of(package).cloned());
            }
        }
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let lists = database::files(&names);
        let sums = LazyCell::new(|| database::shipped_sums(&names));
        for file in lists.iter().flatten() {
            self.add_file(archive, file, || &*sums);
        }
        for (name, files) in names.iter().zip(&lists) {
            self.add_compiled_modules(archive, files);
            self.add_made(archive, Installation::read(name, files), files);
        }
        lists.into_iter().next()
    }

    /// Call it after the last program.
    pub fn finish(mut self, archive: &mut Archive) {
        if self.added.is_empty() {
            return;
        }
        for folder in PLACES_OF_DATA.into_iter().flat_map(children) {
            let is_ours =
                |uid: u32| IDS_OF_PACKAGES.contains(&uid) && self.accounts.users.is_wanted(uid);
            if fs::symlink_metadata(&folder).is_ok_and(|it| it.is_dir() && is_ours(it.uid())) {
                self.add_unlisted(archive, &folder);
            }
        }
        alternatives::add(archive);
        self.accounts.write(archive);
    }

    /// Python compiles its modules when they are installed.
    fn add_compiled_modules(&mut self, archive: &mut Archive, files: &[PathBuf]) {
        let sources = files
            .iter()
            .filter(|it| it.extension() == Some("py".as_ref()));
        let sources = BTreeSet::from_iter(sources.map(PathBuf::as_path));
        for folder in BTreeSet::from_iter(sources.iter().filter_map(|it| it.parent())) {
            for file in children(folder.join("__pycache__")) {
                let source = folder.join(file.file_prefix().unwrap_or_default());
                if sources.contains(&*source.with_extension("py")) && !is_optimized_bytecode(&file)
                {
                    self.add_unlisted(archive, &file);
                }
            }
        }
    }

    /// Of the files that its scripts name, only those in its own folders count. Others, such as
    /// /etc/localtime, are about the host.
    fn add_made(&mut self, archive: &mut Archive, made: Installation, listed: &[PathBuf]) {
        for name in &made.names {
            self.accounts.users.want_named(name);
            self.accounts.groups.want_named(name);
        }
        let is_inner = |path: &&Path| {
            let mut places = PLACES_OF_SETTINGS.iter();
            places.any(|place| path.starts_with(place) && *path != Path::new(place))
        };
        let own = listed.iter().chain(made.folders.iter().map(|it| &it.path));
        let own = BTreeSet::from_iter(own.map(PathBuf::as_path).filter(is_inner));
        let is_in_own = |path: &&PathBuf| path.parent().is_some_and(|it| own.contains(it));
        // Those are the commands that it calls.
        let is_data = |path: &&PathBuf| {
            fs::symlink_metadata(path).is_ok_and(|it| it.is_file() && it.mode() & 0o111 == 0)
        };
        let named = made.paths.iter().filter(is_in_own).filter(is_data);
        for file in named.chain(&made.configuration) {
            self.add_unlisted(archive, file);
        }
        // By such links a server's modules are turned on, and certificates are found.
        let in_etc = own.iter().filter(|folder| folder.starts_with("/etc"));
        for link in in_etc.flat_map(children).filter(|it| it.is_symlink()) {
            if fs::canonicalize(&link).is_ok_and(|target| target.is_file() && archive.has(target)) {
                self.add_unlisted(archive, &link);
            }
        }
        for folder in made.folders {
            self.add_folder(archive, folder);
        }
    }

    fn add_folder(&mut self, archive: &mut Archive, folder: Folder) {
        let path = &folder.path;
        let is_plain = !path.to_string_lossy().contains('%') && is_wanted(path);
        if !is_plain
            || !["/etc", "/run", "/var"]
                .iter()
                .any(|it| path.starts_with(it))
        {
            return;
        }
        if folder.user.is_empty() {
            // A script's, which may make it only in some cases.
            if path.is_dir() {
                self.add_unlisted(archive, path);
            }
            return;
        }
        let uid = self.accounts.users.want_named(&folder.user);
        let gid = self.accounts.groups.want_named(&folder.group);
        let entry = Entry {
            mode: folder.mode,
            owner: (uid.unwrap_or(0), gid.unwrap_or(0)),
            ..Content::Folder.into()
        };
        archive.add_missing(path, entry);
    }

    fn add_unlisted(&mut self, archive: &mut Archive, file: &Path) {
        const NONE: &BTreeMap<PathBuf, String> = &BTreeMap::new();
        self.add_file(archive, file, || NONE);
    }

    /// A folder comes without what is in it.
    fn add_file<'a>(
        &mut self,
        archive: &mut Archive,
        file: &Path,
        shipped_sums: impl FnOnce() -> &'a BTreeMap<PathBuf, String>,
    ) {
        let Ok(metadata) = fs::symlink_metadata(file) else {
            return;
        };
        let shipped_sum = || shipped_sums().get(file).cloned();
        if is_wanted(file)
            && file != Path::new("/bin/sh")
            && (!metadata.is_file() || is_public(file, metadata.mode(), shipped_sum))
            && let Ok(Some(mut entry)) = Entry::from_host(file, &metadata, &mut self.hard_links)
        {
            entry.owner = (
                self.accounts.users.want(metadata.uid()),
                self.accounts.groups.want(metadata.gid()),
            );
            keep_date_of_source(&mut entry, file, &metadata);
            archive.add_missing(file, entry);
        }
    }
}
