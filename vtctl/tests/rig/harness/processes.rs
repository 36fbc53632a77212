//! vtctl under mpirun, and the processes that it starts.

use std::fs;
use std::process::Command;

/// Each rank gets a network namespace of its own, on a bridge with mpirun's.
const APART: &str = r#"
    mount -t tmpfs tmpfs /run
    ip link set lo up
    ip link add hub up type bridge
    ip address add 10.9.0.254/24 dev hub
    for host in 1 2; do
        ip netns add 10.9.0.$host
        ip link add to$host master hub up type veth peer name eth0 netns 10.9.0.$host
        ip -n 10.9.0.$host address add 10.9.0.$host/24 dev eth0
        ip -n 10.9.0.$host link set eth0 up
        ip -n 10.9.0.$host link set lo up
    done
    cat >/run/enter <<'END'
host=$1; shift
exec ip netns exec "$host" unshare --uts sh -c "hostname host${host##*.}; $*"
END
    exec mpirun --allow-run-as-root --host 10.9.0.1,10.9.0.2 --bind-to none --mca plm_rsh_agent "sh /run/enter" \
        --mca plm_rsh_no_tree_spawn 1 --mca pml ob1 --mca btl self,tcp "$@" </dev/null
"#;

/// Stands for `vtctl`, started by mpirun on two machines.
pub fn two_machines() -> Command {
    let mut mpirun = Command::new("unshare");
    mpirun.args(["--map-root-user", "--net", "--mount"]);
    mpirun.args(["sh", "-ec", APART, "sh", env!("CARGO_BIN_EXE_vtctl")]);
    mpirun
}

pub fn children(process: &str) -> Vec<String> {
    let tasks = fs::read_dir(format!("/proc/{process}/task"))
        .unwrap()
        .flatten();
    // A thread may end meanwhile.
    let lists: String = tasks
        .filter_map(|task| fs::read_to_string(task.path().join("children")).ok())
        .collect();
    lists.split_whitespace().map(String::from).collect()
}
