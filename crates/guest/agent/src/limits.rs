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

pub fn raise() -> Result<()> {
    let command_line = fs::read_to_string("/proc/cmdline")?.replace('.', "/");
    let raise_unless_given = |name: &str, least: &[u64]| {
        if command_line.contains(&format!("sysctl/{name}=")) {
            return Ok(());
        }
        raise_sysctl(name, least).with_context(|| name.to_owned())
    };
    for (name, least) in SYSCTLS {
        raise_unless_given(name, least)?;
    }
    let free_pages = available_kib()? / PAGE_KIB;
    for (name, levels) in SOCKET_PAGES {
        let pages = levels.map(|(server, eighths)| server.min(free_pages * eighths / 8));
        raise_unless_given(name, &pages)?;
    }
    for (resource, least_soft, least_hard) in [
        (Resource::RLIMIT_NPROC, THREADS / 2, THREADS / 2),
        (Resource::RLIMIT_SIGPENDING, THREADS / 2, THREADS / 2),
        (Resource::RLIMIT_NOFILE, 0, OPEN_FILES),
    ] {
        let (soft, hard) = getrlimit(resource)?;
        setrlimit(resource, soft.max(least_soft), hard.max(least_hard))
            .with_context(|| format!("{resource:?}"))?;
    }
    Ok(())
}

/// A kernel without the feature has no limit on it either.
fn raise_sysctl(name: &str, least: &[u64]) -> Result<()> {
    let path = Path::new("/proc/sys").join(name);
    let Ok(text) = fs::read_to_string(&path) else {
        return Ok(());
    };
    let mut values = Vec::new();
    for (word, &least) in text.split_whitespace().zip(least) {
        values.push(word.parse::<u64>()?.max(least).to_string());
    }
    Ok(fs::write(path, values.join(" "))?)
}

fn available_kib() -> Result<u64> {
    let text = fs::read_to_string("/proc/meminfo")?;
    let mut words = text
        .split_whitespace()
        .skip_while(|word| *word != "MemAvailable:");
    Ok(words.nth(1).context("no MemAvailable")?.parse()?)
}
