//! The cache folder. A part appears under its final name only once it is whole, and is built again
//! if it has changed since.

use std::ffi::OsStr;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::{env, path};

use crate::error::{AtPath, BuildError};
use crate::files::remove_tree;
use crate::key::Key;
use crate::progress::Progress;
use crate::seal;
use crate::step::{Step, pause};

pub(crate) const WORK: &str = "work";
pub(crate) const LOCK: &str = "lock";
/// The folder in which runs keep the rigs that they have booted.
pub const SAVED_RIGS: &str = "saved";
/// The folder of unpacked container images and root tars.
pub const UNPACKED_IMAGES: &str = "images";
/// The folder of the container images that came from registries.
pub const PULLED_IMAGES: &str = "pulled";
/// The extension of an image that is not yet whole.
pub const PARTIAL: &str = "partial";
/// A file in the work folder, which is there from the start of a build until it succeeds or is
/// interrupted.
const UNFINISHED: &str = "unfinished";

pub struct Cache<'a> {
    root: PathBuf,
    interrupted: Arc<AtomicBool>,
    progress: &'a dyn Progress,
}

pub fn location() -> Result<PathBuf, BuildError> {
    let variable = |name| {
        env::var_os(name)
            .filter(|v| !v.is_empty())
            .map(PathBuf::from)
    };
    let root = variable("VTSIM_CACHE")
        .or_else(|| Some(variable("XDG_CACHE_HOME")?.join("vtsim")))
        .or_else(|| Some(variable("HOME")?.join(".cache/vtsim")))
        .ok_or_else(|| BuildError::Machine("neither HOME nor VTSIM_CACHE is set".into()))?;
    path::absolute(&root).at("resolve", &root)
}

/// Whether `path` is named as an image in the cache is, whole or not.
pub fn is_image(path: &Path) -> bool {
    let stem = path.file_stem().and_then(OsStr::to_str);
    stem.is_some_and(Key::is_hex) && path.extension().is_none_or(|end| end == PARTIAL)
}

impl<'a> Cache<'a> {
    /// Opens the user's cache.
    pub fn open(
        interrupted: Arc<AtomicBool>,
        progress: &'a dyn Progress,
    ) -> Result<Self, BuildError> {
        Self::at(location()?, interrupted, progress)
    }

    pub fn at(
        root: PathBuf,
        interrupted: Arc<AtomicBool>,
        progress: &'a dyn Progress,
    ) -> Result<Self, BuildError> {
        fs::create_dir_all(&root).at("create", &root)?;
        Ok(Self {
            root,
            interrupted,
            progress,
        })
    }

    fn place_of(&self, name: &str, key: &Key) -> PathBuf {
        self.root.join(format!("{name}-{}", key.to_hex()))
    }

    fn find(&self, name: &str, key: &Key) -> Option<PathBuf> {
        Some(self.place_of(name, key)).filter(|part| seal::is_intact(part))
    }

    /// The folder of the part `name`. If it is missing, `build` fills an empty one first.
    pub fn part(
        &self,
        name: &str,
        key: Key,
        task: &str,
        build: impl FnOnce(&Step, &Path) -> Result<(), BuildError>,
    ) -> Result<PathBuf, BuildError> {
        if let Some(part) = self.find(name, &key) {
            return Ok(part);
        }
        let lock = self.lock()?;
        let part = self.place_of(name, &key);
        // Another process may have built it while this one waited.
        if seal::is_intact(&part) {
            return Ok(part);
        }
        let unfinished = self.clear_for(&part)?;
        let partial = self.empty_work_folder("partial")?;
        let log = self.work_folder("logs")?.join(format!("{name}.log"));
        let step = Step::begin(task, log, lock, self.interrupted.clone(), self.progress)?;
        let built = build(&step, &partial);
        if matches!(built, Ok(()) | Err(BuildError::Interrupted)) {
            fs::remove_file(&unfinished).at("remove", &unfinished)?;
        }
        built?;
        seal::put_on(&partial)
            .and_then(|()| fs::rename(&partial, &part))
            .at("create", &part)?;
        step.finish();
        Ok(part)
    }

    /// Empties the work folder if the last build failed or `part` is damaged, because cargo would
    /// trust what is left there. Returns the [`UNFINISHED`] file of the build that now begins.
    fn clear_for(&self, part: &Path) -> Result<PathBuf, BuildError> {
        let work = self.root.join(WORK);
        let is_damaged = part.symlink_metadata().is_ok();
        if is_damaged {
            self.progress.found_damaged(part);
        }
        if is_damaged || work.join(UNFINISHED).exists() {
            remove_tree(&work)?;
            remove_tree(part)?;
        }
        let mark = self.work_folder("")?.join(UNFINISHED);
        File::create(&mark).at("create", &mark).map(|_| mark)
    }

    /// A folder that outlives a build, to speed up the next. Use it only inside [`Cache::part`].
    pub fn work_folder(&self, name: &str) -> Result<PathBuf, BuildError> {
        let folder = self.root.join(WORK).join(name);
        fs::create_dir_all(&folder).at("create", &folder)?;
        Ok(folder)
    }

    pub fn empty_work_folder(&self, name: &str) -> Result<PathBuf, BuildError> {
        remove_tree(&self.root.join(WORK).join(name))?;
        self.work_folder(name)
    }

    pub fn lock(&self) -> Result<File, BuildError> {
        let path = self.root.join(LOCK);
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
            self.progress.waiting_for_lock(&self.root);
            while is_taken()? {
                pause(&self.interrupted)?;
            }
        }
        Ok(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::progress::StepProgress;

    struct Silent;

    impl Progress for Silent {
        fn waiting_for_lock(&self, _: &Path) {}

        fn found_damaged(&self, _: &Path) {}

        fn begin_step(&self, _: &str, _: &Path) -> Box<dyn StepProgress> {
            Box::new(Self)
        }
    }

    impl StepProgress for Silent {
        fn finish(self: Box<Self>) {}
    }

    #[test]
    fn a_part_is_built_once_per_key_and_a_failed_build_leaves_none() {
        let folder = tempfile::tempdir().unwrap();
        let cache = Cache::at(folder.path().into(), Arc::default(), &Silent).unwrap();
        let build = |input: &str, content: &str, succeeds: bool| {
            cache.part("part", Key::default().with(input), "testing", |_, out| {
                fs::write(out.join(content), "").unwrap();
                succeeds.then_some(()).ok_or(BuildError::Machine("".into()))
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
        let cache = Cache::at(folder.path().into(), Arc::default(), &Silent).unwrap();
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
