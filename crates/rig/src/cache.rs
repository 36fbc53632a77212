//! The cache folder. A part appears under its final name only once it is whole, and is built again
//! if it has changed since.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{env, path};

use tempfile::TempDir;

use crate::error::{AtPath, RigError};
use crate::key::Key;
use crate::seal;
use crate::step::{Step, pause};
use crate::terminal::tell;

const WORK: &str = "work";
/// Unlike /tmp, it is seldom in memory.
const SPARE_ROOM: &str = "/var/tmp";
/// In the work folder, from the start of a build until it has ended in order.
const UNFINISHED: &str = "unfinished";

pub struct Cache {
    root: PathBuf,
    interrupted: Arc<AtomicBool>,
}

pub fn location() -> Result<PathBuf, RigError> {
    let variable = |name| {
        env::var_os(name)
            .filter(|v| !v.is_empty())
            .map(PathBuf::from)
    };
    let root = variable("VTSIM_CACHE")
        .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("vtsim")))
        .or_else(|| Some(variable("HOME")?.join(".cache/vtsim")))
        .ok_or_else(|| RigError::Machine("neither HOME nor VTSIM_CACHE is set".into()))?;
    path::absolute(&root).at("resolve", &root)
}

impl Cache {
    /// The user's.
    pub fn open(interrupted: &Arc<AtomicBool>) -> Result<Self, RigError> {
        Self::at(location()?, interrupted.clone())
    }

    fn at(root: PathBuf, interrupted: Arc<AtomicBool>) -> Result<Self, RigError> {
        fs::create_dir_all(&root).at("create", &root)?;
        Ok(Self { root, interrupted })
    }

    fn place_of(&self, name: &str, key: &Key) -> PathBuf {
        self.root.join(format!("{name}-{}", key.to_hex()))
    }

    pub fn find(&self, name: &str, key: &Key) -> Option<PathBuf> {
        Some(self.place_of(name, key)).filter(|part| seal::is_intact(part))
    }

    /// The folder of the part `name`. If it is missing, `build` fills an empty one first.
    pub fn part(
        &self,
        name: &str,
        key: Key,
        task: &str,
        build: impl FnOnce(&Step, &Path) -> Result<(), RigError>,
    ) -> Result<PathBuf, RigError> {
        if let Some(part) = self.find(name, &key) {
            return Ok(part);
        }
        crate::doctor::require_packages(crate::doctor::PACKAGES)?;
        let (lock, part) = (self.lock()?, self.place_of(name, &key));
        if seal::is_intact(&part) {
            return Ok(part);
        }
        let unfinished = self.clear_for(&part)?;
        let partial = self.empty_work_folder("partial")?;
        let log = self.work_folder("logs")?.join(format!("{name}.log"));
        let step = Step::begin(task, log, lock, self.interrupted.clone())?;
        let built = build(&step, &partial);
        if matches!(built, Ok(()) | Err(RigError::Interrupted)) {
            fs::remove_file(&unfinished).at("remove", &unfinished)?;
        }
        built?;
        seal::put_on(&partial)
            .and_then(|()| fs::rename(&partial, &part))
            .at("create", &part)?;
        step.finish();
        Ok(part)
    }

    /// make would trust what a failed build has left, or what was damaged along with a part.
    /// Returns the mark of the build that now begins.
    fn clear_for(&self, part: &Path) -> Result<PathBuf, RigError> {
        let (work, is_damaged) = (self.root.join(WORK), part.symlink_metadata().is_ok());
        if is_damaged {
            tell(format!(
                "vtctl: {} is damaged; building it again",
                part.display()
            ));
        }
        if is_damaged || work.join(UNFINISHED).exists() {
            [&work, part].into_iter().try_for_each(remove_tree)?;
        }
        let mark = self.work_folder("")?.join(UNFINISHED);
        File::create(&mark).at("create", &mark).map(|_| mark)
    }

    /// A folder that outlives a build, to speed up the next. Use it only inside [`Cache::part`].
    pub fn work_folder(&self, name: &str) -> Result<PathBuf, RigError> {
        let folder = self.root.join(WORK).join(name);
        fs::create_dir_all(&folder).at("create", &folder)?;
        Ok(folder)
    }

    pub fn empty_work_folder(&self, name: &str) -> Result<PathBuf, RigError> {
        remove_tree(&self.root.join(WORK).join(name))?;
        self.work_folder(name)
    }

    /// A work folder for make. Makefiles cannot cope with spaces and the like, so if the cache's
    /// path has any, it is a temporary one that goes with the second value.
    pub fn folder_for_make(&self, name: &str) -> Result<(PathBuf, Option<TempDir>), RigError> {
        let folder = self.work_folder(name)?;
        let real = fs::canonicalize(&folder).at("resolve", &folder)?;
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-".contains(byte);
        if real.as_os_str().as_encoded_bytes().iter().all(is_plain) {
            return Ok((folder, None));
        }
        let temporary = TempDir::with_prefix_in("vtsim-", SPARE_ROOM)
            .at("create a folder in", Path::new(SPARE_ROOM))?;
        Ok((temporary.path().into(), Some(temporary)))
    }

    fn lock(&self) -> Result<File, RigError> {
        let path = self.root.join("lock");
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(&path)
            .at("create", &path)?;
        let is_taken = || match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(true),
            result => result.map(|()| false).at("lock", &path),
        };
        if is_taken()? {
            tell(format!(
                "vtctl: waiting for another build in {}",
                self.root.display()
            ));
            while is_taken()? {
                pause(&self.interrupted)?;
            }
        }
        Ok(file)
    }
}

pub fn remove_tree(folder: &Path) -> Result<(), RigError> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => {
            fs::remove_file(folder).at("remove", folder)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.at("remove", folder),
    }
}

/// Leaves an equal file untouched, so that make and cargo do not rebuild from it.
pub fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<(), RigError> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder).at("create", folder)?;
    }
    fs::write(path, bytes).at("write", path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_built_once_per_key_and_a_failed_build_leaves_none() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().into(), Arc::default()).unwrap();
        let build = |input: &str, content: &str, succeeds: bool| {
            cache.part("part", Key::default().with(input), "testing", |_, out| {
                fs::write(out.join(content), "").unwrap();
                succeeds.then_some(()).ok_or(RigError::BadInput("".into()))
            })
        };
        let names = |part: PathBuf| -> Vec<_> {
            let entries = fs::read_dir(part).unwrap();
            let names = entries.map(|entry| entry.unwrap().file_name());
            names.filter(|name| name != ".seal").collect()
        };
        assert!(build("a", "broken", false).is_err());
        assert_eq!(names(build("a", "first", true).unwrap()), ["first"]);
        assert_eq!(names(build("a", "second", true).unwrap()), ["first"]);
        assert_eq!(names(build("b", "third", true).unwrap()), ["third"]);
    }

    #[test]
    fn a_damaged_part_is_built_again_and_a_touched_one_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().into(), Arc::default()).unwrap();
        let is_built = || {
            let mut is_built = false;
            let part = cache.part("part", Key::default(), "testing", |_, out| {
                is_built = true;
                fs::write(out.join("file"), "whole").at("write", out)
            });
            assert_eq!(fs::read(part.unwrap().join("file")).unwrap(), b"whole");
            is_built
        };
        assert!(is_built());
        let part = cache.place_of("part", &Key::default());
        let rewrite = |text: &str| {
            fs::write(part.join("file"), text).unwrap();
            let file = File::open(part.join("file")).unwrap();
            file.set_modified(std::time::UNIX_EPOCH).unwrap();
        };
        rewrite("whole");
        assert!(!is_built());
        let damages: [&dyn Fn(); 4] = [
            &|| rewrite("whale"),
            &|| rewrite(""),
            &|| fs::remove_file(part.join("file")).unwrap(),
            &|| {
                remove_tree(&part)
                    .map(|()| fs::write(&part, "").unwrap())
                    .unwrap()
            },
        ];
        for damage in damages {
            let leftover = cache.work_folder("objects").unwrap();
            damage();
            assert!(is_built() && !leftover.exists());
        }
    }
}
