//! The cache folder. A part appears under its final name only once it is whole.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{env, path};

use crate::error::{AtPath, RigError};
use crate::step::{Step, pause};

pub struct Cache {
    root: PathBuf,
    interrupted: Arc<AtomicBool>,
}

/// A hash of everything that a part is made from.
#[derive(Default)]
pub struct Key(blake3::Hasher);

impl Key {
    pub fn with(mut self, input: impl AsRef<[u8]>) -> Self {
        let input = input.as_ref();
        self.0.update(&input.len().to_le_bytes()).update(input);
        self
    }

    pub fn with_file(mut self, path: &Path) -> Result<Self, RigError> {
        File::open(path)
            .and_then(|file| self.0.update_reader(file).map(drop))
            .at("read", path)?;
        Ok(self.with("end"))
    }

    pub fn to_hex(&self) -> String {
        self.0.finalize().to_hex()[..16].into()
    }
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
    pub fn at(root: PathBuf, interrupted: Arc<AtomicBool>) -> Result<Self, RigError> {
        fs::create_dir_all(&root).at("create", &root)?;
        Ok(Self { root, interrupted })
    }

    /// The folder of the part `name`. If it is missing, `build` fills an empty one first.
    pub fn part(
        &self,
        name: &str,
        key: Key,
        task: &str,
        build: impl FnOnce(&Step, &Path) -> Result<(), RigError>,
    ) -> Result<PathBuf, RigError> {
        let part = self.root.join(format!("{name}-{}", key.to_hex()));
        if part.is_dir() {
            return Ok(part);
        }
        crate::doctor::require_packages(crate::doctor::PACKAGES)?;
        let _lock = self.lock()?;
        if !part.is_dir() {
            let partial = self.empty_work_folder("partial")?;
            let log = self.work_folder("logs")?.join(format!("{name}.log"));
            let step = Step::begin(task, log, self.interrupted.clone())?;
            build(&step, &partial)?;
            fs::rename(&partial, &part).at("create", &part)?;
            step.finish();
        }
        Ok(part)
    }

    /// A folder that outlives a build, to speed up the next. Use it only inside [`Cache::part`].
    pub fn work_folder(&self, name: &str) -> Result<PathBuf, RigError> {
        let folder = self.root.join("work").join(name);
        fs::create_dir_all(&folder).at("create", &folder)?;
        Ok(folder)
    }

    pub fn empty_work_folder(&self, name: &str) -> Result<PathBuf, RigError> {
        remove_tree(&self.root.join("work").join(name))?;
        self.work_folder(name)
    }

    fn lock(&self) -> Result<File, RigError> {
        let path = self.root.join("lock");
        let file = File::create(&path).at("create", &path)?;
        let is_taken = || match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(true),
            result => result.map(|()| false).at("lock", &path),
        };
        if is_taken()? {
            eprintln!(
                "vtctl: waiting for another build in {}",
                self.root.display()
            );
            while is_taken()? {
                pause(&self.interrupted)?;
            }
        }
        Ok(file)
    }
}

pub fn remove_tree(folder: &Path) -> Result<(), RigError> {
    match fs::remove_dir_all(folder) {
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
            entries.map(|entry| entry.unwrap().file_name()).collect()
        };
        assert!(build("a", "broken", false).is_err());
        assert_eq!(names(build("a", "first", true).unwrap()), ["first"]);
        assert_eq!(names(build("a", "second", true).unwrap()), ["first"]);
        assert_eq!(names(build("b", "third", true).unwrap()), ["third"]);
    }
}
