//! What a node's kernel is told when it boots, ahead of the scenario's own `kernel_args`.

/// The timer slop is the least by which Linux puts a timer in the future; its default is 100 µs.
/// The TSC needs no watchdog, whose timer would wake the node twice a second.
/// Random addresses would move a program's start by hundreds of microseconds, from boot to boot.
/// With two-level event channels, a kernel can be cloned.
/// The last three skip work that is slow under emulation: patching and protecting the kernel's
/// text, and a trap at every switch of tasks.
const ARGUMENTS: &str = "console=hvc0 panic=-1 mitigations=off random.trust_cpu=on \
    xen_timer_slop=1000 tsc=reliable xen_netfront.max_queues=1 xen.fifo_events=0 norandmaps noreplace-smp rodata=off nofsgsbase";

/// Linux sizes its hash tables of sockets by memory. A smaller node gets those of this size.
const HASH_TABLES_MIB: u64 = 2048;
const HASH_TABLES: &str = "thash_entries=16384 uhash_entries=1024";

pub fn for_node(memory_mib: u64) -> String {
    if memory_mib < HASH_TABLES_MIB {
        format!("{ARGUMENTS} {HASH_TABLES}")
    } else {
        ARGUMENTS.into()
    }
}

#[cfg(test)]
mod tests {
    /// Xen has 1,024 bytes for ours, a space, the scenario's 800 and a zero.
    #[test]
    fn the_scenarios_arguments_fit_behind_ours() {
        assert!(super::for_node(64).len() + 1 + 800 < 1024);
    }
}
