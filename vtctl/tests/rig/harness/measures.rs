//! Reads figures out of a run, and compares them.

use super::{Run, US};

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
}

impl Frame {
    pub fn delay(&self) -> Option<i64> {
        Some(self.received? - self.sent)
    }
}

impl Run {
    pub fn frames(&self) -> Vec<Frame> {
        let parse = |line: &str| {
            let fields: Vec<&str> = line.split(',').collect();
            Frame {
                from: fields[0].into(),
                to: fields[1].into(),
                bytes: fields[2].parse().unwrap(),
                sent: fields[3].parse().unwrap(),
                received: fields[4].parse().ok(),
            }
        };
        self.file("frames.csv").lines().skip(1).map(parse).collect()
    }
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
