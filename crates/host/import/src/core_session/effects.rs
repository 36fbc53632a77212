//! What a link does to frames. CORE gives times in microseconds, rates in bits a second and
//! chances in per cent, and 0 for none.

use crate::draft::Settings;
use crate::place::{Note, Place, Result};
use crate::writer::string;
use crate::xml::Element;

const MAX_MICROS: f64 = 1e12;
const MAX_RATE: f64 = 1e12;
const MAX_QUEUE: f64 = 1e6;
const MTU: f64 = 1500.0;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Effects {
    delay: f64,
    jitter: f64,
    bandwidth: f64,
    loss: f64,
    duplicate: f64,
    buffer: f64,
}

/// Of a wireless network.
#[derive(Clone, Copy, Default)]
pub struct Air {
    pub effects: Effects,
    /// In pixels, which are taken for metres. It is 0 for a model that has none.
    pub range: f64,
    /// Whether the session has any settings for it.
    pub is_configured: bool,
}

impl Air {
    /// With CORE's defaults for a network of this type. None if that is not wireless.
    pub fn of_type(kind: &str) -> Option<Self> {
        let range = match kind {
            "WIRELESS_LAN" => 275.0,
            "WIRELESS" => 400.0,
            _ => return (kind == "EMANE").then(Self::default),
        };
        let effects = Effects {
            delay: 5000.0,
            bandwidth: 54e6,
            ..Effects::default()
        };
        Some(Self {
            effects,
            range,
            is_configured: false,
        })
    }

    /// From the configuration of the model `basic_range`, or from a `<wireless>`.
    pub fn configure(&mut self, configuration: &Element) -> Result<()> {
        self.is_configured = true;
        for setting in &configuration.children {
            let (name, value) = (setting.require("name")?, setting.get("value"));
            if matches!(name, "range" | "max-range") {
                self.range = setting.parse("value", "a number")?.unwrap_or(self.range);
            }
            self.effects
                .set(name, value.unwrap_or_default(), &setting.place)?;
        }
        Ok(())
    }
}

impl Effects {
    /// From a link's `<options>`.
    pub fn of_link(options: &Element, notes: &mut Vec<Note>) -> Result<Self> {
        let mut effects = Self::default();
        for (name, value) in &options.attributes {
            // The last four tell CORE's editor how to draw the link.
            let is_known = effects.set(name, value, &options.place)?
                || [
                    "unidirectional",
                    "type",
                    "session",
                    "network_id",
                    "gui_attributes",
                ]
                .contains(&name.as_str());
            if !is_known && !value.is_empty() && value.parse() != Ok(0.0) {
                notes.push(options.place.note(format!("the link's {name} is left out")));
            }
        }
        Ok(effects)
    }

    /// With no `buffer`, CORE gives netem room for twice what the link holds.
    fn queue(self) -> f64 {
        let frames = 2.0 * self.bandwidth * (self.delay / 1e6) / (8.0 * MTU);
        match self.buffer == 0.0 && frames > 0.0 {
            true => frames.clamp(2.0, MAX_QUEUE),
            false => self.buffer,
        }
    }

    /// Returns whether `name` is that of an effect.
    fn set(&mut self, name: &str, text: &str, place: &Place) -> Result<bool> {
        let (effect, most) = match name {
            "delay" => (&mut self.delay, MAX_MICROS),
            "jitter" => (&mut self.jitter, MAX_MICROS),
            "bandwidth" => (&mut self.bandwidth, MAX_RATE),
            "loss" | "per" | "error" => (&mut self.loss, 100.0),
            "dup" => (&mut self.duplicate, 100.0),
            "buffer" => (&mut self.buffer, MAX_QUEUE),
            _ => return Ok(false),
        };
        if !text.trim().is_empty() {
            let number = text
                .trim()
                .parse()
                .ok()
                .filter(|number| (0.0..=most).contains(number));
            *effect = number.ok_or_else(|| {
                place.error(format!(
                    "{name} must be a number from 0 to {most}, not {text:?}"
                ))
            })?;
        }
        Ok(true)
    }

    /// A frame crosses two links of the switch that stands for a wireless network. These are the
    /// effects of one, towards the switch and away from it.
    pub fn halves(self) -> [Self; 2] {
        let half = Self {
            delay: self.delay / 2.0,
            jitter: self.jitter / 2.0,
            buffer: self.queue(),
            ..self
        };
        [
            half,
            Self {
                loss: 0.0,
                duplicate: 0.0,
                ..half
            },
        ]
    }

    pub fn settings(self, place: &Place, notes: &mut Vec<Note>) -> Settings {
        let jitter = self.jitter.min(self.delay);
        if jitter < self.jitter {
            notes.push(place.note(format!(
                "the jitter of {} us becomes {jitter} us: it may not exceed the delay",
                self.jitter
            )));
        }
        let percent = |chance: f64| string(format!("{chance}%"));
        let all = [
            ("latency", self.delay, string(duration(self.delay))),
            ("jitter", jitter, string(duration(jitter))),
            (
                "bandwidth",
                self.bandwidth,
                string(rate(self.bandwidth.ceil())),
            ),
            ("loss", self.loss, percent(self.loss)),
            ("duplicate", self.duplicate, percent(self.duplicate)),
            ("queue", self.queue(), self.queue().ceil().to_string()),
        ];
        let given = all.into_iter().filter(|(_, amount, _)| *amount > 0.0);
        given.map(|(key, _, value)| (key, value)).collect()
    }
}

fn duration(micros: f64) -> String {
    in_largest_unit((micros * 1e3).ceil(), ["ns", "us", "ms", "s"])
}

fn rate(bits_per_second: f64) -> String {
    in_largest_unit(bits_per_second, ["bit", "kbit", "Mbit", "Gbit"])
}

/// The largest in which `amount` is a whole number. Each unit is a thousand of the one before.
fn in_largest_unit(mut amount: f64, units: [&str; 4]) -> String {
    let mut unit = units[0];
    for larger in &units[1..] {
        if amount % 1e3 != 0.0 {
            break;
        }
        (amount, unit) = (amount / 1e3, larger);
    }
    format!("{amount}{unit}")
}
