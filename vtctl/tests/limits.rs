//! Input past a limit is refused, by a vtctl that has little memory and time.

use std::fs;
use std::process::Command;

const NODE: &str = "[[node]]\nname = 'a'\n";
const TOPOLOGY: &str = "[topology]\nfile = 'data'";
const MOBILITY: &str = "track = 0\n[wireless]\nrange = 1\nmobility = 'data'";
const TRACE: &str = "[network]\ntrace = 'data'";

/// `rest` follows a node's name, and `make_data` is a shell script.
#[track_caller]
fn assert_refused(rest: &str, make_data: &str, cause: &str) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("s.toml"), [NODE, rest].concat()).unwrap();
    let script =
        format!("({make_data}) >data; exec prlimit --as=1073741824 --cpu=100 \"$0\" check s.toml");
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_vtctl")]);
    let output = shell.current_dir(&folder).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && printed.contains(cause) && printed.len() < 500,
        "{}: {printed}",
        output.status
    );
}

fn numbered(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect()
}

#[test]
fn a_scenario_past_a_limit_is_refused() {
    let script = format!("count = 1000\nrun = '{}'", "x".repeat(40_000));
    let groups = "count = 500\n[[node]]\nname = 'b'\ncount = 500\n[[link]]\nbetween = ['a', 'b']";
    let partition = format!(
        "count = 1000\n[[event]]\nat = 0\npartition = [{}]",
        "'a',".repeat(600_000)
    );
    for (rest, cause) in [
        ("#".repeat(16 << 20), "over the limit of 16 MiB"),
        (format!("env = {}", "[".repeat(100_000)), "recurs"),
        (format!("{}a = 1", "a.".repeat(100_000)), "recurs"),
        (
            format!("env = [{}]", "{},".repeat(1_000_000)),
            "over 1000000 brackets",
        ),
        ("count = 10001".into(), "from 1 to 10000"),
        ("count = 10000\nvcpus = 4".into(), "over 32000 vCPUs"),
        (script, "over 32 MiB"),
        (format!("env.A = '{}'", "x".repeat(128 << 10)), "128 KiB"),
        ("start = '3651d'".into(), "over the limit of 3650 days"),
        (groups.into(), "over 200000 links"),
        (
            numbered(20_001, |n| format!("[[switch]]\nname = 's{n}'\n")),
            "over 20000 switches",
        ),
        ("[[event]]\n".repeat(100_001), "over 100000 events"),
        ("[[flow]]\n".repeat(10_001), "over 10000 flows"),
        (partition, "has a1 twice"),
    ] {
        assert_refused(&rest, ":", cause);
    }
}

#[test]
fn a_file_past_a_limit_is_refused() {
    for (rest, data, cause) in [
        (
            "[network]\ntrace = '/dev/zero'",
            ":",
            "over the limit of 64 MiB",
        ),
        (
            TRACE,
            "yes 1 | head -c 70M | gzip -1",
            "over the limit of 64 MiB",
        ),
        (
            TRACE,
            "yes 1 | head -c 70M | xz -0",
            "over the limit of 64 MiB",
        ),
        (
            TRACE,
            "echo 1 | xz --lzma2=dict=300MiB,mf=hc3",
            "memory limit",
        ),
        (
            TOPOLOGY,
            "yes 'a [' | head -n 9999999",
            "nested over 100 deep",
        ),
        (
            TOPOLOGY,
            "yes '<a>' | head -n 9999999",
            "nested over 100 deep",
        ),
        (
            TOPOLOGY,
            "echo 'graph ['; yes 'node []' | head -n 5000000",
            "over 20000 vertices",
        ),
        (
            TOPOLOGY,
            "echo '<g><graph>'; yes '<edge/>' | head -n 5000000",
            "over 200000 edges",
        ),
        (
            TOPOLOGY,
            "printf 'graph [ node [ id %0300d ] ]' 1",
            "over 255 bytes",
        ),
        (MOBILITY, "yes 0 0 0 | head -n 9999999", "over 100000 nodes"),
        (
            MOBILITY,
            "yes 0 | head -n 9999999 | tr '\\n' ' '",
            "over the limit of 4 MiB",
        ),
    ] {
        assert_refused(rest, data, cause);
    }
}

#[test]
fn files_that_are_too_much_together_are_refused() {
    let star =
        "count = 100\n[[switch]]\nname = 's'\n[[link]]\nbetween = ['a', 's']\ntrace = 'data'";
    assert_refused(star, "seq 200000", "over the limit of 60 MiB");
    let links = numbered(9, |n| {
        format!(
            "[[link]]\nbetween = ['a10', 'a{}']\ntrace = 'data'\n",
            n + 1
        )
    });
    let padded = "echo 1; printf '#'; head -c 30M /dev/zero | tr '\\0' x";
    assert_refused(
        &format!("count = 10\n{links}"),
        padded,
        "over the limit of 256 MiB",
    );
}
