//! How much memory this process and its children may have: the machine's, or a cgroup's if that is less.

use std::fs;
use std::path::{Path, PathBuf};

/// The names of a cgroup's files and counts in one version of cgroups.
struct Version {
    /// As /proc/self/cgroup lists it.
    controllers: &'static str,
    root: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The page cache, which Linux gives back when it must.
    cache: [&'static str; 2],
}

const VERSIONS: [Version; 2] = [
    Version {
        controllers: "memory",
        root: "sys/fs/cgroup/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        cache: ["total_active_file", "total_inactive_file"],
    },
    Version {
        controllers: "",
        root: "sys/fs/cgroup",
        limit: "memory.max",
        usage: "memory.current",
        cache: ["active_file", "inactive_file"],
    },
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Room {
    /// "this machine" or "its cgroup".
    pub owner: &'static str,
    pub limit_mib: u64,
    pub free_mib: u64,
}

/// The machine, and the cgroups around this process that have a limit.
pub struct Limits {
    meminfo: PathBuf,
    cgroups: Vec<(PathBuf, &'static Version)>,
}

fn read(path: PathBuf) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The sum of the numbers that follow these words.
fn sum_of(text: &str, names: [&str; 2]) -> u64 {
    let number = |line: &str| {
        let mut words = line.split_whitespace();
        words.next().filter(|name| names.contains(name))?;
        words.next()?.parse::<u64>().ok()
    };
    text.lines().filter_map(number).sum()
}

impl Version {
    /// None if the cgroup is not there, or has no limit.
    fn room(&self, cgroup: &Path) -> Option<Room> {
        let number = |name| read(cgroup.join(name)).trim().parse::<u64>().ok();
        let (limit, usage) = (number(self.limit)?, number(self.usage)?);
        let cache = sum_of(&read(cgroup.join("memory.stat")), self.cache);
        Some(Room {
            owner: "its cgroup",
            limit_mib: limit >> 20,
            free_mib: limit.saturating_sub(usage.saturating_sub(cache)) >> 20,
        })
    }
}

impl Limits {
    pub fn of_this_process() -> Self {
        Self::under(Path::new("/"))
    }

    fn under(root: &Path) -> Self {
        let mut limits = Self {
            meminfo: root.join("proc/meminfo"),
            cgroups: Vec::new(),
        };
        let machine_mib = limits.least().limit_mib;
        for line in read(root.join("proc/self/cgroup")).lines() {
            let [_, controllers, path] = Vec::from_iter(line.splitn(3, ':'))[..] else {
                continue;
            };
            for version in VERSIONS.iter().filter(|it| it.controllers == controllers) {
                // A container may see only its own cgroup, as the root.
                let cgroups = Path::new(path.trim_start_matches('/')).ancestors();
                let cgroups = cgroups.map(|path| root.join(version.root).join(path));
                let is_limited = |it: &PathBuf| {
                    version
                        .room(it)
                        .is_some_and(|it| it.limit_mib < machine_mib)
                };
                let limited = cgroups.filter(is_limited);
                limits.cgroups.extend(limited.map(|it| (it, version)));
            }
        }
        limits
    }

    /// The machine's counts its swap.
    fn all(&self) -> (Room, impl Iterator<Item = Room>) {
        let meminfo = read(self.meminfo.clone());
        let machine = Room {
            owner: "this machine",
            limit_mib: sum_of(&meminfo, ["MemTotal:", "SwapTotal:"]) >> 10,
            free_mib: sum_of(&meminfo, ["MemAvailable:", "SwapFree:"]) >> 10,
        };
        let cgroups = self.cgroups.iter();
        (machine, cgroups.filter_map(|(path, it)| it.room(path)))
    }

    fn min_by(&self, key: impl Fn(&Room) -> u64) -> Room {
        let (machine, cgroups) = self.all();
        cgroups.fold(machine, |a, b| std::cmp::min_by_key(a, b, &key))
    }

    /// The one with the lowest limit.
    pub fn least(&self) -> Room {
        self.min_by(|room| room.limit_mib)
    }

    /// The one that has the least left.
    pub fn fullest(&self) -> Room {
        self.min_by(|room| room.free_mib)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_counts_in_either_version_and_on_any_cgroup_above() {
        let machine =
            "MemTotal: 8388608 kB\nMemFree: 1 kB\nMemAvailable: 716800 kB\nSwapTotal: 0 kB\n";
        for (version, listed) in VERSIONS.iter().zip(["4:memory:/a/b\n0::/\n", "0::/a/b\n"]) {
            let root = tempfile::tempdir().unwrap();
            let write = |path: PathBuf, text: &str| {
                let path = root.path().join(path);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, text).unwrap();
            };
            write("proc/meminfo".into(), machine);
            write("proc/self/cgroup".into(), listed);
            assert_eq!(Limits::under(root.path()).least().limit_mib, 8192);

            let outer = Path::new(version.root).join("a");
            write(outer.join("b").join(version.limit), "max\n");
            write(outer.join(version.limit), &format!("{}\n", 1024 << 20));
            write(outer.join(version.usage), &format!("{}\n", 300 << 20));
            let stat = format!("cache 7\n{} {}\n", version.cache[1], 100 << 20);
            write(outer.join("memory.stat"), &stat);
            let limits = Limits::under(root.path());
            let (least, fullest) = (limits.least(), limits.fullest());
            assert_eq!((least.limit_mib, least.free_mib), (1024, 824));
            assert_eq!((fullest.owner, fullest.free_mib), ("this machine", 700));
        }
    }
}
