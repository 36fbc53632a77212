//! Reads figures out of a run, and compares them.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value;

use super::{Run, S, US};

pub fn median(numbers: &[i64]) -> i64 {
    let mut sorted = numbers.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

/// Each `time=` that ping printed, in nanoseconds.
pub fn ping_times(text: &str) -> Vec<i64> {
    let fields = text
        .split("time=")
        .skip(1)
        .map(|rest| rest.split(' ').next().unwrap());
    fields
        .map(|millis| millis.replace('.', "").parse::<i64>().unwrap() * US)
        .collect()
}

#[track_caller]
pub fn assert_near(actual: i64, expected: i64, tolerance: i64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not {expected} ± {tolerance}"
    );
}

/// A line of frames.csv.
#[derive(Debug)]
pub struct Frame {
    pub from: String,
    pub to: String,
    pub bytes: i64,
    pub sent: i64,
    pub received: Option<i64>,
    pub is_marked: bool,
}

impl Frame {
    pub fn delay(&self) -> Option<i64> {
        Some(self.received? - self.sent)
    }
}

/// The default, in nanoseconds since 1970.
pub const START_DATE: i64 = 946_684_800 * S;

impl Run {
    /// One direction's figures in the summary.
    pub fn link(&self, from: &str, to: &str) -> Value {
        let links = self.summary()["links"].take();
        let mut links = links.as_array().unwrap().iter();
        links
            .find(|link| link["from"] == from && link["to"] == to)
            .expect(from)
            .clone()
    }

    /// When each frame that passes tcpdump's `filter` was captured at `NODE/INTERFACE`, from time 0.
    pub fn captured(&self, interface: &str, filter: &str) -> Vec<i64> {
        let file = self.out().join(format!("nodes/{interface}.pcap"));
        let mut tcpdump = Command::new("tcpdump");
        tcpdump.args(["-n", "-q", "-tt", "--nano", "-r", "-", filter]);
        let output = tcpdump
            .stdin(std::fs::File::open(file).unwrap())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let text = String::from_utf8(output.stdout).unwrap();
        let frames = text.lines().filter(|line| !line.starts_with('\t'));
        let times = frames.map(|line| line.split(' ').next().unwrap());
        times
            .map(|time| time.replace('.', "").parse::<i64>().unwrap() - START_DATE)
            .collect()
    }

    pub fn frames(&self) -> Vec<Frame> {
        let parse = |line: &str| {
            let fields: Vec<&str> = line.split(',').collect();
            Frame {
                from: fields[0].into(),
                to: fields[1].into(),
                bytes: fields[2].parse().unwrap(),
                sent: fields[3].parse().unwrap(),
                received: fields[4].parse().ok(),
                is_marked: fields[5] == "1",
            }
        };
        self.file("frames.csv").lines().skip(1).map(parse).collect()
    }
}

/// Each pair's frames in order: their lengths, and the delays of those that arrived.
pub fn fates(run: &Run) -> BTreeMap<[String; 2], Vec<(i64, Option<i64>)>> {
    let mut pairs = BTreeMap::<_, Vec<_>>::new();
    for frame in run.frames() {
        let fate = (frame.bytes, frame.delay());
        pairs.entry([frame.from, frame.to]).or_default().push(fate);
    }
    pairs
}

/// The sequence number of each reply that ping printed.
pub fn ping_replies(text: &str) -> Vec<i64> {
    let fields = text
        .split("seq=")
        .skip(1)
        .map(|rest| rest.split(' ').next().unwrap());
    fields.map(|number| number.parse().unwrap()).collect()
}

/// Within `permille` thousandths.
#[track_caller]
pub fn assert_ratio(actual: i64, expected: i64, permille: i64) {
    assert_near(actual, expected, expected * permille / 1000);
}
