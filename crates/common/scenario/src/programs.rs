//! Finds a program on the host.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

/// Daemons live here, and an ordinary user's PATH leaves them out.
const SYSTEM_PATH: &str = "/usr/local/sbin:/usr/sbin:/sbin";

/// The executable file at a path, or the first of a bare name on the host's PATH.
pub fn find_program(name: impl AsRef<Path>) -> Option<PathBuf> {
    let name = name.as_ref();
    let path = env::var_os("PATH").unwrap_or_default();
    // The shims of pyenv and its like only work on the host.
    let folders = env::split_paths(&path)
        .chain(env::split_paths(SYSTEM_PATH))
        .chain(newest_postgresql())
        .filter(|folder| !folder.ends_with("shims"));
    let mut candidates = folders.map(|folder| folder.join(name));
    let is_program = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    // So does Debian's choice among PostgreSQL's releases, which stands for `psql` and others.
    let is_wrapper = |path: &PathBuf| {
        name.is_relative() && path.read_link().is_ok_and(|to| to.ends_with("pg_wrapper"))
    };
    path::absolute(candidates.find(|path| is_program(path) && !is_wrapper(path))?).ok()
}

/// Debian keeps each release's programs in a folder of their own, which is on no PATH.
fn newest_postgresql() -> Option<PathBuf> {
    let releases = Path::new("/usr/lib/postgresql").read_dir().ok()?.flatten();
    let newest = releases.max_by_key(|it| it.file_name().to_str()?.parse::<u32>().ok())?;
    Some(newest.path().join("bin"))
}
