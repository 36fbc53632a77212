//! `vtctl emulate` on real devices, in namespaces of the test's own. Real time is noisy, so these
//! assert only what a slow machine cannot change.

use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use serde_json::Value;
use vtsim_frames::OFFLOAD_HEADER_BYTES;
use vtsim_protocol::datagram;

const VTCTL: &str = env!("CARGO_BIN_EXE_vtctl");

fn printed(output: Output) -> String {
    let text = [output.stdout, output.stderr]
        .map(|bytes| String::from_utf8(bytes).unwrap())
        .concat();
    assert!(output.status.success(), "{text}");
    text
}

fn summary(folder: &Path) -> Value {
    serde_json::from_slice(&fs::read(folder.join("summary.json")).unwrap()).unwrap()
}

/// Of each ping command, in milliseconds.
fn least_round_trips(text: &str) -> Vec<f64> {
    text.split("mdev = ")
        .skip(1)
        .map(|rest| rest.split('/').next().unwrap().parse().unwrap())
        .collect()
}

/// Runs `script` in `folder`, with `$0` for vtctl and the scenario as s.toml. Returns what it printed.
fn in_namespaces(folder: &Path, scenario: &str, script: &str) -> String {
    fs::write(folder.join("s.toml"), scenario).unwrap();
    let mut unshare = Command::new("timeout");
    unshare.args(
        "300 unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc sh -ec"
            .split(' '),
    );
    printed(
        unshare
            .args([script, VTCTL])
            .current_dir(folder)
            .output()
            .unwrap(),
    )
}

#[test]
fn a_corrupted_datagram_is_rejected_though_its_checksum_was_left_to_the_device() {
    let scenario = r#"
        [[portal]]
        name = "a"
        interface = "to-a"
        [[portal]]
        name = "b"
        interface = "to-b"
        [network]
        corrupt = "100%"
    "#;
    let script = r#"
        PATH=$PATH:/usr/sbin; mount -t tmpfs tmpfs /run
        for end in a b; do
            ip netns add $end; ip link add to-$end type veth peer name eth0 address 2:0:0:0:0:$end netns $end
            ip -n $end link set eth0 up
        done
        ip -n a address add 10.0.0.1/24 dev eth0; ip -n b address add 10.0.0.2/24 dev eth0
        ip -n a neighbour add 10.0.0.2 lladdr 2:0:0:0:0:b dev eth0
        "$0" emulate s.toml &
        "$0" status --run s.out >/dev/null
        ip netns exec a bash -c 'echo hello >/dev/udp/10.0.0.2/9'
        until ip netns exec b nstat -as UdpInCsumErrors UdpNoPorts | grep Udp; do sleep 0.1; done
        kill $!; wait $! || [ $? = 130 ]
    "#;
    let text = in_namespaces(tempfile::tempdir().unwrap().path(), scenario, script);
    assert!(
        text.contains("UdpInCsumErrors") && !text.contains("UdpNoPorts"),
        "{text}"
    );
}

#[test]
fn a_tap_and_an_interface_share_queues_with_a_flow() {
    let folder = tempfile::tempdir().unwrap();
    let scenario = r#"
        [[portal]]
        name = "a"
        tap = "tap0"
        namespace = "a"
        attach = "near"
        [[portal]]
        name = "b"
        interface = "to-b"
        attach = "far"
        [[switch]]
        name = "near"
        [[switch]]
        name = "far"
        [[link]]
        between = ["near", "far"]
        latency = "10ms"
        bandwidth = "10Mbit"
        queue = 50
        [[flow]]
        from = "near"
        to = "far"
        rate = "11Mbit"
        start = "10s"
    "#;
    let script = r#"
        PATH=$PATH:/usr/sbin; mount -t tmpfs tmpfs /run
        ip netns add a; ip netns add b
        ip link add to-b type veth peer name eth0 netns b
        "$0" emulate s.toml --pcap &
        "$0" status --run s.out >/dev/null
        ip -n a address add 10.0.0.1/24 dev tap0; ip -n a link set lo up
        ip -n b address add 10.0.0.2/24 dev eth0; ip -n b link set eth0 up; ip -n b link set lo up
        ip netns exec a ping -q -c 10 -i 0.1 -w 20 10.0.0.2
        ip netns exec b iperf3 --server --one-off --daemon; sleep 0.5
        ip netns exec a iperf3 --client 10.0.0.2 --bytes 300K --reverse | grep -c receiver
        until "$0" status --run s.out | grep -q 'running at \(1[2-9]\|[2-9][0-9]\)\.'; do sleep 0.5; done
        ip netns exec a ping -q -c 5 -i 0.03 -w 60 10.0.0.2
        kill $!; wait $! || [ $? = 130 ]
    "#;
    let text = in_namespaces(folder.path(), scenario, script);
    // A full queue is 50 frames of 1.2 ms.
    assert!(
        matches!(least_round_trips(&text)[..], [20.0..50.0, 78.0..1e6]),
        "{text}"
    );
    let summary = summary(&folder.path().join("s.out"));
    assert!(summary["frames"]["delivered"].as_u64() > Some(50) && summary["max_lag_ns"].is_u64());
    assert!(
        fs::metadata(folder.path().join("s.out/nodes/a/eth0.pcap"))
            .unwrap()
            .len()
            > 300_000
    );
}

#[test]
fn open_vswitch_and_its_controllers_work_across_two_instances() {
    let folder = tempfile::tempdir().unwrap();
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/openflow/run");
    let text = printed(
        Command::new("timeout")
            .args(["300", example, VTCTL])
            .current_dir(&folder)
            .output()
            .unwrap(),
    );
    assert!(
        text.contains("10 received") && matches!(least_round_trips(&text)[..], [40.0..80.0]),
        "{text}"
    );
    assert_eq!(
        text.matches("nw_dst=10.0.0.2,nw_tos=0,icmp_type=8").count(),
        2,
        "{text}"
    );
}

#[test]
fn a_peer_portal_hears_only_its_peer_and_overload_is_reported() {
    let folder = tempfile::tempdir().unwrap();
    let [ours, theirs, stranger, one, two] =
        [(); 5].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = |socket: &UdpSocket| socket.local_addr().unwrap().port();
    let (inlet, outlet) = (port(&one), port(&two));
    drop((one, two));
    let scenario = format!(
        "[[portal]]\nname = 'a'\nlisten = {inlet}\npeer = {}\n[[portal]]\nname = 'b'\nlisten = {outlet}\npeer = {}\nbatch = '50ms'\n\
         [[flow]]\nfrom = 'a'\nto = 'b'\nrate = '100Gbit'\nsize = 64\nstart = '1ms'\nstop = '3ms'",
        port(&ours),
        port(&theirs)
    );
    fs::write(
        folder.path().join("s.toml"),
        format!("stop = '8s'\n{scenario}"),
    )
    .unwrap();
    let vtctl = |arguments: &[&str]| {
        Command::new(VTCTL)
            .args(arguments)
            .current_dir(&folder)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let emulator = vtctl(&["emulate", "s.toml"]);
    printed(
        vtctl(&["status", "--run", "s.out"])
            .wait_with_output()
            .unwrap(),
    );

    let batch = |marks: &[u8]| {
        let mut bytes = Vec::new();
        marks.iter().for_each(|&mark| {
            assert!(datagram::append(
                &mut bytes,
                &[mark; OFFLOAD_HEADER_BYTES + 60]
            ))
        });
        bytes
    };
    stranger
        .send_to(&batch(&[9]), ("127.0.0.1", inlet))
        .unwrap();
    ours.send_to(b"noise", ("127.0.0.1", inlet)).unwrap();
    ours.send_to(&batch(&[1, 3, 5]), ("127.0.0.1", inlet))
        .unwrap();
    theirs
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let mut buffer = [0; 1000];
    let length = theirs.recv(&mut buffer).unwrap();
    assert_eq!(buffer[..length], batch(&[1, 3, 5]));
    assert!(printed(emulator.wait_with_output().unwrap()).contains("cannot keep up"));
    assert_eq!(summary(&folder.path().join("s.out"))["frames"]["sent"], 3);
}
