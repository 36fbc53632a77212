//! What the name of an attribute means: `delay`, `bw_mbps`, `Latency (ms)`.
//!
//! Only letters and digits count, because igraph and Gephi drop the rest when they write GML.

#[derive(Clone, Copy, PartialEq)]
pub enum Meaning {
    Latency,
    Jitter,
    Rate,
    Loss,
    Distance,
    HostUp,
    HostDown,
    /// Such as `lat`; `geography` reads it.
    Coordinate,
    /// What a graph algorithm minimises. It may stand for anything.
    Weight,
}

#[derive(Clone, Copy)]
pub struct Term<'a> {
    pub meaning: Meaning,
    /// That which the name gives to a bare number.
    pub unit: Option<&'a str>,
    /// False for a name that only hints at its meaning, such as `rtt` or `max_delay`.
    pub is_plain: bool,
}

/// Not a symbol: a number from 0 to 1.
const FRACTION: &str = "";

const PLAIN: [(Meaning, &[&str]); 9] = [
    (
        Meaning::Latency,
        &["latency", "delay", "propagationdelay", "propdelay"],
    ),
    (Meaning::Jitter, &["jitter"]),
    (
        Meaning::Rate,
        &[
            "bandwidth",
            "bw",
            "capacity",
            "rate",
            "datarate",
            "bitrate",
            "speed",
        ],
    ),
    (
        Meaning::Loss,
        &["loss", "lossrate", "packetloss", "packetlossrate"],
    ),
    (Meaning::Distance, &["dist", "distance", "length"]),
    (Meaning::HostUp, &["bandwidthup", "hostbandwidthup"]),
    (Meaning::HostDown, &["bandwidthdown", "hostbandwidthdown"]),
    (Meaning::Coordinate, &["lat", "lon", "lng", "long"]),
    (Meaning::Weight, &["weight", "cost", "value"]),
];
const HINTS: [(Meaning, &[&str]); 4] = [
    (Meaning::Jitter, &["jitter"]),
    (Meaning::Latency, &["latency", "delay", "rtt"]),
    (Meaning::Loss, &["loss", "drop", "errorrate"]),
    (
        Meaning::Rate,
        &["bandwidth", "bw", "capacity", "speed", "throughput", "bps"],
    ),
];

pub fn term(name: &str) -> Option<Term<'_>> {
    let letters: String = name
        .chars()
        .filter(|&c| c.is_alphanumeric() || c == '%')
        .collect();
    let letters = letters.to_lowercase();
    let rest = ["link", "edge"]
        .into_iter()
        .find_map(|prefix| letters.strip_prefix(prefix))
        .unwrap_or(&letters);
    let plain = words(&PLAIN).find_map(|(meaning, stem)| {
        let unit = match rest.strip_prefix(stem)? {
            // As in Shadow.
            "" if stem == "packetloss" => Some(FRACTION),
            "" => None,
            suffix => Some(unit(meaning, suffix, name)?),
        };
        Some(Term {
            meaning,
            unit,
            is_plain: true,
        })
    });
    plain.or_else(|| {
        let (meaning, _) = words(&HINTS).find(|(_, hint)| letters.contains(hint))?;
        Some(Term {
            meaning,
            unit: None,
            is_plain: false,
        })
    })
}

fn words(table: &'static [(Meaning, &[&str])]) -> impl Iterator<Item = (Meaning, &'static str)> {
    table
        .iter()
        .flat_map(|&(meaning, words)| words.iter().map(move |&word| (meaning, word)))
}

/// The unit that `suffix`, the end of `name` in lower case, stands for.
fn unit<'a>(meaning: Meaning, suffix: &str, name: &'a str) -> Option<&'a str> {
    let one_of = |units: &[&'static str]| units.iter().copied().find(|&unit| unit == suffix);
    match meaning {
        Meaning::Latency | Meaning::Jitter => one_of(&[
            "ns", "us", "µs", "μs", "usec", "ms", "msec", "s", "sec", "seconds",
        ]),
        Meaning::Distance => one_of(&["m", "km", "mi", "miles"]),
        Meaning::Loss => match suffix {
            "%" | "pct" | "percent" => Some("%"),
            "fraction" | "prob" | "probability" => Some(FRACTION),
            _ => None,
        },
        Meaning::Rate | Meaning::HostUp | Meaning::HostDown => {
            match suffix.strip_prefix(['k', 'm', 'g', 't']).unwrap_or(suffix) {
                "bit" | "bits" | "bps" => {
                    // As it is written, since case tells bits from bytes.
                    let name = name.trim_end_matches(|c: char| !c.is_alphanumeric());
                    let length = suffix.len() + usize::from(name.ends_with("/s"));
                    name.get(name.len().checked_sub(length)?..)
                }
                _ => None,
            }
        }
        Meaning::Coordinate | Meaning::Weight => None,
    }
}
