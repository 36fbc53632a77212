//! A node is an ordinary machine, and ordinary software starts on it as it does at home.

use std::fs;
use std::process::Command;

use crate::harness::*;

const CRASH: &str = "void write_to(int *place) { *place = 1; } int main(void) { write_to(0); }";

pub static RUN: SharedRun = SharedRun::new(|| {
    let folder = scratch("crash");
    fs::write(folder.join("crash.c"), CRASH).unwrap();
    shell(&folder, "gcc -g -o crash crash.c");
    let program = fs::read(folder.join("crash")).unwrap();
    let mut run = Run::start_with_files(&lab("machines.toml"), &[], &[("crash", &program)]);
    run.pass();
    run
});

#[test]
fn dhcp_multicast_and_broadcast_work_through_open_vswitch() {
    let expected = [
        "dev eth1",
        "dev eth1",
        "10.0.0.50/24",
        "default via 10.0.0.1",
        "search lab",
        "nameserver 10.0.0.1",
        "from 10.0.0.1",
        "from 10.0.0.1",
    ];
    assert_eq!(Vec::from_iter(RUN.stdout("pc").lines()), expected);
}

#[test]
fn a_crash_leaves_a_core_for_gdb_and_files_have_a_date() {
    assert_eq!(RUN.stdout("crasher"), "core\n1999-12-31\ncrasher\n");
    let cores = fs::read_dir(RUN.out().join("nodes/crasher/cores")).unwrap();
    let cores = Vec::from_iter(cores.map(|entry| entry.unwrap().path()));
    assert_eq!(cores.len(), 2);
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-ex", "backtrace"])
        .env_remove("DEBUGINFOD_URLS");
    let output = gdb.arg(RUN.out().join("../crash")).arg(&cores[0]).output();
    let backtrace = String::from_utf8(output.unwrap().stdout).unwrap();
    assert!(
        backtrace.contains("in write_to (place=0x0)") && backtrace.contains("in main ()"),
        "{backtrace}"
    );

    let [_unlinked, said, core] = &RUN.warnings()[..] else {
        panic!("{:?}", RUN.warnings());
    };
    assert_eq!(said, "crasher: warning: said   once");
    let start = "crasher: warning: `crash` was killed by SIGSEGV (status 139), and left nodes/crasher/cores/core.crash.";
    assert!(core.starts_with(start), "{core}");
}

#[test]
fn a_node_comes_back_from_its_own_reboot_and_power_cuts() {
    let boots = [
        "363",
        "363 clean",
        "363 clean flushed",
        "363 clean flushed again",
    ];
    assert_eq!(Vec::from_iter(RUN.stdout("rebooter").lines()), boots);
    // Once for the reboot, and once at the end.
    assert_eq!(
        RUN.file("nodes/rebooter/services/1.log"),
        "stopped\nstopped\n"
    );
    let events = RUN.file("events.csv");
    let restarts = events
        .lines()
        .filter_map(|row| row.strip_suffix(",rebooter,restarted itself,restart,"));
    let times = Vec::from_iter(restarts.map(|time| time.parse::<i64>().unwrap()));
    assert_eq!(times.len(), 3);
    for pair in times.windows(2) {
        assert!(
            (110 * MS..120 * MS).contains(&(pair[1] - pair[0])),
            "{times:?}"
        );
    }
}

#[test]
fn node_js_starts() {
    assert_eq!(RUN.stdout("script"), "d41d8cd98f00b204e9800998ecf8427e\n");
}

#[test]
fn ssh_logs_in() {
    let run = run_example("ssh.toml", &[], &[]);
    let output = run.stdout("client");
    assert!(
        output.ends_with("root on server, at /dev/pts/0\r\n"),
        "{output}"
    );
}

#[test]
fn zookeeper_starts_by_its_own_script_and_serves_a_client_from_a_venv() {
    let folder = scratch("zookeeper");
    let install = "/usr/bin/python3 -m venv --without-pip venv; /usr/bin/python3 -m pip --python venv/bin/python install -q kazoo==2.10.0";
    shell(
        &folder,
        &format!("ls venv/lib/*/site-packages/kazoo || {{ {install}; }}"),
    );
    let scenario = format!(
        "folder = {folder:?}\n{}",
        example("zookeeper/zookeeper.toml")
    );
    let run = Run::passing(&scenario, &[]);
    assert_eq!(run.stdout("client"), "hello\n");
    assert_eq!(run.warnings(), [""; 0]);
}
