//! Gives the node a server's limits. Linux sizes them by memory, and a node has little.
//!
//! The values are about those of Linux with 16 GiB. A limit is only ever raised.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const PAGE_KIB: u64 = 4;
const THREADS: u64 = 131_072;
/// The hard limit, as under systemd. The soft one stays at 1,024, for programs that use `select`.
const OPEN_FILES: u64 = 524_288;

const SYSCTLS: [(&str, &[u64]); 21] = [
    ("fs/epoll/max_user_watches", &[3_500_000]),
    ("fs/fanotify/max_user_marks", &[131_072]),
    ("fs/file-max", &[1_600_000]),
    ("fs/inotify/max_user_watches", &[131_072]),
    ("kernel/threads-max", &[THREADS]),
    ("net/core/somaxconn", &[4096]),
    ("net/ipv4/inet_peer_threshold", &[65_664]),
    ("net/ipv4/tcp_max_orphans", &[65_536]),
    ("net/ipv4/tcp_max_syn_backlog", &[1024]),
    ("net/ipv4/tcp_max_tw_buckets", &[65_536]),
    ("net/ipv4/tcp_rmem", &[4096, 131_072, 6 << 20]),
    ("net/ipv4/tcp_wmem", &[4096, 16_384, 4 << 20]),
    ("user/max_cgroup_namespaces", &[THREADS / 2]),
    ("user/max_ipc_namespaces", &[THREADS / 2]),
    ("user/max_mnt_namespaces", &[THREADS / 2]),
    ("user/max_net_namespaces", &[THREADS / 2]),
    ("user/max_pid_namespaces", &[THREADS / 2]),
    ("user/max_time_namespaces", &[THREADS / 2]),
    ("user/max_user_namespaces", &[THREADS / 2]),
    ("user/max_uts_namespaces", &[THREADS / 2]),
    // No limit, but at its default of a second it doubles how often an idle node wakes.
    ("vm/stat_interval", &[60]),
];

/// The pages that all of a protocol's sockets may hold: with no care, before pressure, and at most.
/// Each has a server's value, and a cap in eighths of the node's free memory. Past that cap the
/// kernel would kill a program, where below it, it slows a socket down.
const SOCKET_PAGES: [(&str, [(u64, u64); 3]); 2] = [
    (
        "net/ipv4/tcp_mem",
        [(196_608, 4), (262_144, 5), (393_216, 6)],
    ),
    // UDP drops datagrams from the first of the three on.
    (
        "net/ipv4/udp_mem",
        [(393_216, 6), (524_288, 6), (786_432, 6)],
    ),
];

/// Each of the `known_nodes` may need an entry among the neighbours.
pub fn raise(known_nodes: u16) -> Result<()> {
    let command_line = fs::read_to_string("/proc/cmdline")?;
    let given = given_sysctls(&command_line);
    let raise_unless_given = |name: &str, least: &[u64]| {
        if given.iter().any(|given| given == name) {
            return Ok(());
        }
        raise_sysctl(&Path::new("/proc/sys").join(name), least).with_context(|| name.to_owned())
    };
    for (name, least) in SYSCTLS {
        raise_unless_given(name, least)?;
    }
    for family in ["ipv4", "ipv6"] {
        for (threshold, factor) in [("gc_thresh2", 2), ("gc_thresh3", 4)] {
            let name = format!("net/{family}/neigh/default/{threshold}");
            raise_unless_given(&name, &[factor * u64::from(known_nodes)])?;
        }
    }
    let free_pages = available_kib(&fs::read_to_string("/proc/meminfo")?)? / PAGE_KIB;
    for (name, levels) in SOCKET_PAGES {
        let pages = levels.map(|(server, eighths)| server.min(free_pages * eighths / 8));
        raise_unless_given(name, &pages)?;
    }
    for (resource, min_soft, min_hard) in [
        (Resource::RLIMIT_NPROC, THREADS / 2, THREADS / 2),
        (Resource::RLIMIT_SIGPENDING, THREADS / 2, THREADS / 2),
        (Resource::RLIMIT_NOFILE, 0, OPEN_FILES),
    ] {
        let (soft, hard) = getrlimit(resource)?;
        setrlimit(resource, soft.max(min_soft), hard.max(min_hard))
            .with_context(|| format!("{resource:?}"))?;
    }
    Ok(())
}

/// The paths of those that the kernel's command line sets, with dots or with slashes.
fn given_sysctls(command_line: &str) -> Vec<String> {
    let command_line = command_line.replace('.', "/");
    let settings = command_line.split("sysctl/").skip(1);
    let paths = settings.filter_map(|setting| Some(setting.split_once('=')?.0.into()));
    paths.collect()
}

/// A kernel without the feature has no limit on it either.
fn raise_sysctl(path: &Path, least: &[u64]) -> Result<()> {
    let Ok(text) = fs::read_to_string(path) else {
        return Ok(());
    };
    let mut values = Vec::new();
    for (word, &least) in text.split_whitespace().zip(least) {
        values.push(word.parse::<u64>()?.max(least).to_string());
    }
    Ok(fs::write(path, values.join(" "))?)
}

fn available_kib(meminfo: &str) -> Result<u64> {
    let mut words = meminfo
        .split_whitespace()
        .skip_while(|word| *word != "MemAvailable:");
    Ok(words.nth(1).context("no MemAvailable")?.parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_is_raised_and_none_is_lowered() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("tcp_rmem");
        raise_sysctl(&path, &[1]).unwrap();
        assert!(!path.exists());
        fs::write(&path, "4096\t900000\t1000\n").unwrap();
        raise_sysctl(&path, &[4096, 131_072, 6_000_000]).unwrap();
        assert_eq!(fs::read_to_string(path).unwrap(), "4096 900000 6000000");
    }

    #[test]
    fn the_command_lines_sysctls_are_found_in_either_spelling() {
        let line = "quiet sysctl.fs.file-max=9 a.b=c \"sysctl/net/ipv4/tcp_mem=1 2 3\"\n";
        assert_eq!(given_sysctls(line), ["fs/file-max", "net/ipv4/tcp_mem"]);
    }

    #[test]
    fn available_memory_is_not_free_memory() {
        let meminfo = "MemFree:           51200 kB\nMemAvailable:      61440 kB\nBuffers: 0 kB\n";
        assert_eq!(available_kib(meminfo).unwrap(), 61_440);
        assert!(available_kib("MemFree: 1 kB\n").is_err());
    }
}
