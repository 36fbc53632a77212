//! Follows docs/tutorial.md: types its commands, and checks what it tells the reader to notice.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const TUTORIAL: &str = include_str!("../../../docs/tutorial.md");

/// A command of the tutorial, and the output that is shown under it.
struct Step {
    command: &'static str,
    shown: String,
}

fn steps() -> Vec<Step> {
    let mut steps = Vec::new();
    for block in TUTORIAL.split("```console\n").skip(1) {
        for line in block.lines().take_while(|&line| line != "```") {
            if let Some(command) = line.strip_prefix("$ ") {
                let shown = String::new();
                steps.push(Step { command, shown });
            } else {
                steps.last_mut().unwrap().shown += &format!("{line}\n");
            }
        }
    }
    steps
}

/// The output without what the tutorial says may differ: real times, the client's port, virtual
/// times below a tenth of a second, and the counts and excused deaths that follow from those. The
/// tests check the finer times against bounds.
fn steady_part(output: &str) -> Vec<String> {
    let steady_word = |word: &str| match word.split_once('.') {
        Some(_) if word.starts_with("198.18.0.2.") => "client".into(),
        Some(_) if word.starts_with("198.18.0.1") => word.into(),
        Some((whole, fraction)) if fraction.starts_with(|c: char| c.is_ascii_digit()) => {
            format!("{whole}.{}", &fraction[..1])
        }
        _ => word.to_owned(),
    };
    output
        .lines()
        .filter(|line| !line.starts_with("vtctl: ") && !line.contains("Input/output error` (seed"))
        .map(|line| line.split(" of virtual time").next().unwrap())
        .map(|line| line.split(" runs failed, in").next().unwrap())
        .map(|line| match line.ends_with(" checks") {
            true => line.rsplit_once(" of ").unwrap().0,
            false => line,
        })
        // The run ended amid its traffic, so a microsecond decides whether the last frame counts.
        .map(|line| match line.split_once(" in flight, ") {
            Some((counts, rest)) if !counts.ends_with(" 0") => rest,
            _ => line,
        })
        .map(|line| line.split(' ').map(steady_word).collect::<Vec<_>>())
        .map(|words| words.join(" "))
        .collect()
}

/// A stand-in for the reader's checkout, where `scripts/vtctl` is the vtctl under test.
struct Checkout(TempDir);

impl Checkout {
    fn new() -> Self {
        LazyLock::force(&PROGRAMS);
        let folder = tempfile::tempdir().unwrap();
        let scripts = folder.path().join("scripts");
        fs::create_dir(&scripts).unwrap();
        symlink(env!("CARGO_BIN_EXE_vtctl"), scripts.join("vtctl")).unwrap();
        let examples = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
        let mut copy = Command::new("cp");
        copy.args(["-r", examples]).arg(folder.path());
        assert!(copy.status().unwrap().success());
        Self(folder)
    }

    /// Both outputs of the step's command, which must end and print as is shown.
    fn follow(&self, step: &Step) -> String {
        let output = self.command(&format!("{} 2>&1", step.command)).output();
        let output = output.unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        let status = i32::from(step.shown.contains("\nfailed: "));
        assert_eq!(
            output.status.code(),
            Some(status),
            "{}\n{printed}",
            step.command
        );
        assert_eq!(
            steady_part(&printed),
            steady_part(&step.shown),
            "{}",
            step.command
        );
        printed
    }

    fn command(&self, line: &str) -> Command {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("exec env {line}")])
            .current_dir(&self.0);
        shell
    }

    /// Types what follows each prompt of the last step, and waits for the lines under it.
    fn debug(&self) {
        let block = |opening: &str| {
            let (_, rest) = TUTORIAL.rsplit_once(opening).unwrap();
            rest.lines().take_while(|&line| line != "```")
        };
        let open = |line: &str| Terminal::open(self.command(line.trim_end_matches('&')));
        let mut commands = block("```sh\n");
        let mut run = open(commands.next().unwrap());
        run.wait_for("paused at");
        let mut terminal = open(commands.next().unwrap());
        for line in block("```text\n") {
            let mut prompts = ["server:/# ", "(gdb) "].into_iter();
            let prompt = prompts.find(|prompt| line.starts_with(prompt));
            terminal.wait_for(prompt.unwrap_or(line));
            if let Some(prompt) = prompt {
                terminal.press(&format!("{}\r", &line[prompt.len()..]));
            }
        }
    }

    fn file(&self, path: &str) -> String {
        fs::read_to_string(self.0.path().join(path)).expect(path)
    }

    fn summary(&self, folder: &str) -> Value {
        serde_json::from_str(&self.file(&format!("{folder}/summary.json"))).unwrap()
    }
}

/// When the client printed each line that has `text`, in tenths of a second.
fn tenths_of(output: &str, text: &str) -> Vec<i64> {
    let lines = output.lines().filter(|line| line.contains(text));
    lines
        .map(|line| line.split_whitespace().next().unwrap())
        .map(|seconds| seconds.replace('.', "").parse().unwrap())
        .collect()
}

/// The times of the requests and of the answers that tcpdump printed, in nanoseconds.
fn requests_and_answers(capture: &str) -> [Vec<i64>; 2] {
    ["> 198.18.0.1.9000:", "198.18.0.1.9000 >"].map(|direction| {
        let lines = capture.lines().filter(|line| line.contains(direction));
        lines
            .map(|line| line.split(' ').next().unwrap())
            .map(|time| time.replace([':', '.'], "").parse::<i64>().unwrap() * US)
            .collect()
    })
}

/// When each frame that never arrived was sent, in tenths of a second. The others took exactly 50 ms.
fn tenths_of_missing(sent: &[i64], received: &[i64]) -> Vec<i64> {
    let departures: Vec<i64> = received.iter().map(|time| time - 50 * MS).collect();
    assert!(
        departures.iter().all(|time| sent.contains(time)),
        "{sent:?} {received:?}"
    );
    let missing = sent.iter().filter(|time| !departures.contains(time));
    missing.map(|time| time / (100 * MS)).collect()
}

/// One test, because each step uses what those before it have left, the saved rig too.
#[test]
fn the_tutorial_goes_as_it_is_written() {
    let (checkout, steps) = (Checkout::new(), steps());
    let printed: Vec<String> = steps.iter().map(|step| checkout.follow(step)).collect();
    let output_of = |ending: &str| {
        let step = steps.iter().position(|step| step.command.ends_with(ending));
        &printed[step.expect(ending)]
    };

    let round_trips = ping_times(output_of("ping.toml"));
    assert_eq!(round_trips.len(), 4);
    for round_trip in round_trips {
        assert_near(round_trip, 50 * MS + 50 * US, 50 * US);
    }

    let hops = output_of("routed.toml");
    assert!(
        hops.contains("router-eth1 (10.0.1.2)  10.0") && hops.contains("server (10.0.2.1)  50.0")
    );

    let clean = output_of("shout.toml");
    assert_eq!(tenths_of(clean, "one: ONE"), [11]);
    assert!(clean.contains("six: SIX") && !clean.contains("no answer"));

    let lossy = output_of("lossy.toml");
    assert_eq!(tenths_of(lossy, "no answer"), [37, 42]);
    assert_eq!(tenths_of(lossy, "three: THREE"), [43]);
    assert!(lossy.contains(" 2 dropped"));
    assert_ne!(tenths_of(output_of("--seed 2"), "no answer"), [37, 42]);

    let partition = output_of("partition.toml");
    assert_eq!(tenths_of(partition, "three: no answer"), [37, 42]);
    assert_eq!(tenths_of(partition, "four: no answer"), [58, 63, 68, 73]);
    assert_eq!(tenths_of(partition, "four: FOUR"), [74]);

    let [requests_sent, answers_received] = requests_and_answers(output_of("client/eth0.pcap"));
    let [requests_received, answers_sent] = requests_and_answers(output_of("server/eth0.pcap"));
    assert_eq!(
        tenths_of_missing(&requests_sent, &requests_received),
        [32, 53, 58, 63, 68]
    );
    assert_eq!(tenths_of_missing(&answers_sent, &answers_received), [37]);

    assert_eq!(
        checkout.summary("partition.out")["frames"]["dropped"],
        json!({"loss": 2, "down": 4, "queue": 0, "no_path": 0})
    );
    let report = checkout.file("partition.out/report.html");
    for text in [
        "4 down, 2 loss",
        "partition client | server",
        "Timeline",
        "Throughput",
        "Drops",
        "7.4 s  four: FOUR",
    ] {
        assert!(report.contains(text), "{text}");
    }

    let found: Value =
        serde_json::from_str(&checkout.file("tickets.explore/explore.json")).unwrap();
    let finding = &found["failures"][0];
    assert_eq!(
        (&finding["faults_drawn"], &finding["events"]),
        (&json!(8), &json!(3))
    );
    assert_eq!(checkout.summary("again")["failures"][0], finding["failure"]);
    let report = checkout.file("again/report.html");
    let (_, timeline) = report.split_once("aria-label=\"Timeline\"").unwrap();
    let (timeline, _) = timeline.split_once("</svg>").unwrap();
    assert!(timeline.contains("loss 50%"));
    checkout.debug();

    let mend =
        "sed -i 's|save(); // our own|save(), fsync(file); //|' tickets.c; cc -o tickets tickets.c";
    shell(&checkout.0.path().join("examples/tutorial"), mend);
    let mut mended = checkout.command("scripts/vtctl run tickets.explore/failures/1/scenario.toml");
    let output = mended.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}");
    assert!(
        printed.contains("found with other programs or files on"),
        "{printed}"
    );
}
