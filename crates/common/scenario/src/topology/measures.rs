//! Reads the attributes that measure something, and remembers those that it had to ignore.
//!
//! A bad value under one of the Topology Zoo's or Shadow's names is refused. Under any other name
//! it may be meant for another tool, so it is ignored, with a note.

use std::collections::BTreeMap;
use std::sync::Arc;

use vtsim_formats::{Attribute, DRAWN_LABEL, Flaw, Graph, Item, number};
use vtsim_plan::{Capacity, Span};

use super::values::{Parse, capacity, duration, metres, raw_rate, split_number};
use super::vocabulary::{self, Meaning, Term};
use crate::units::parse_probability;

const SHADOW_1_NAMES: [&str; 3] = ["packetloss", "bandwidthup", "bandwidthdown"];

pub struct Measures<'a> {
    /// By name: a graph has few names, and may have very many attributes.
    terms: BTreeMap<&'a str, Option<Term<'a>>>,
    /// Shadow 1.x writes bare numbers, in units of its own.
    is_shadow_1: bool,
    has_used_shadow_1_units: bool,
    ignored: BTreeMap<Arc<str>, Ignored>,
}

struct Ignored {
    times: usize,
    /// Of the first.
    line: usize,
    why: String,
}

impl<'a> Measures<'a> {
    pub fn new(graph: &'a Graph, is_graphml: bool) -> Self {
        let mut terms = BTreeMap::new();
        let items = graph.vertices.iter().chain(&graph.edges);
        for Attribute { name, .. } in items.flat_map(Item::present) {
            terms
                .entry(&**name)
                .or_insert_with(|| vocabulary::term(name));
        }
        Self {
            is_shadow_1: is_graphml && SHADOW_1_NAMES.iter().any(|name| terms.contains_key(name)),
            terms,
            has_used_shadow_1_units: false,
            ignored: BTreeMap::new(),
        }
    }

    pub fn latency(&mut self, edge: &Item) -> Result<Option<Span>, Flaw> {
        self.measure(edge, "latency", Meaning::Latency, duration)
    }

    pub fn jitter(&mut self, edge: &Item) -> Result<Option<Span>, Flaw> {
        self.measure(edge, "jitter", Meaning::Jitter, duration)
    }

    pub fn rate(&mut self, edge: &Item) -> Result<Option<Capacity>, Flaw> {
        let standard = edge.read_present("linkspeedraw", raw_rate)?;
        Ok(self.choose(edge, standard, Meaning::Rate, capacity))
    }

    pub fn loss(&mut self, edge: &Item) -> Result<Option<f64>, Flaw> {
        self.measure(edge, "packet_loss", Meaning::Loss, parse_probability)
    }

    /// In metres.
    pub fn distance(&mut self, edge: &Item) -> Option<f64> {
        self.choose(edge, None, Meaning::Distance, metres)
    }

    /// Up and down.
    pub fn host_rates(&mut self, vertex: &Item) -> Result<[Option<Capacity>; 2], Flaw> {
        Ok([
            self.measure(vertex, "host_bandwidth_up", Meaning::HostUp, capacity)?,
            self.measure(vertex, "host_bandwidth_down", Meaning::HostDown, capacity)?,
        ])
    }

    pub fn host_loss(&mut self, vertex: &Item) -> Option<f64> {
        self.is_shadow_1
            .then(|| self.choose(vertex, None, Meaning::Loss, parse_probability))
            .flatten()
    }

    /// Notes what a vertex has that only an edge can.
    pub fn ignore_on_vertex(&mut self, vertex: &Item) {
        for (attribute, term) in self.terms(vertex, |term| term.is_plain) {
            let is_for_edges = match term.meaning {
                Meaning::Latency | Meaning::Jitter | Meaning::Rate => true,
                Meaning::Loss => !self.is_shadow_1,
                _ => false,
            };
            if is_for_edges && number(&attribute.value) != Ok(0.0) {
                self.ignore(attribute, || "is on a vertex; put it on the edges".into());
            }
        }
    }

    /// Notes what may have been meant as the latency of an edge that has none.
    pub fn ignore_latency_lookalikes(&mut self, edge: &Item) {
        for (attribute, term) in self.terms(edge, |_| true) {
            // Gephi gives every edge a weight of 1.
            let is_weight = term.meaning == Meaning::Weight && number(&attribute.value) != Ok(1.0);
            if is_weight || attribute.is_called("lat") {
                self.ignore(attribute, || {
                    format!("could mean anything; {}", advice(Meaning::Latency))
                });
            }
        }
        self.ignore_label(edge, Meaning::Latency, duration);
    }

    /// The same for its rate.
    pub fn ignore_rate_lookalikes(&mut self, edge: &Item) {
        let is_for_hosts =
            |term: &Term| matches!(term.meaning, Meaning::HostUp | Meaning::HostDown);
        for (attribute, _) in self.terms(edge, is_for_hosts) {
            self.ignore(attribute, || {
                "is on an edge; put it on a vertex, or give each of two directed edges a bandwidth"
                    .into()
            });
        }
        self.ignore_label(edge, Meaning::Rate, capacity);
    }

    pub fn notes(self) -> impl Iterator<Item = String> {
        let shadow_1 = self.has_used_shadow_1_units.then(|| {
            "it has Shadow 1.x's attributes, so a bare latency or jitter is taken as ms, and a bare \
             bandwidthup or bandwidthdown as KiB/s; write units if that is wrong"
                .into()
        });
        let ignored = self
            .ignored
            .into_iter()
            .map(|(name, Ignored { times, line, why })| {
                let others = match times - 1 {
                    0 => String::new(),
                    1 => " and once more".into(),
                    others => format!(" and {others} more times"),
                };
                format!("{name} is ignored on line {line}{others}, because {why}")
            });
        shadow_1.into_iter().chain(ignored)
    }

    fn terms<'i>(
        &self,
        item: &'i Item,
        is_wanted: impl Fn(&Term) -> bool,
    ) -> Vec<(&'i Attribute, Term<'a>)> {
        let with_term = |attribute: &'i Attribute| {
            Some((attribute, self.terms[&*attribute.name].filter(&is_wanted)?))
        };
        item.present().filter_map(with_term).collect()
    }

    fn measure<T: PartialEq>(
        &mut self,
        item: &Item,
        standard_name: &str,
        meaning: Meaning,
        parse: Parse<T>,
    ) -> Result<Option<T>, Flaw> {
        let standard = item.read_present(standard_name, |text| {
            let unit = self.shadow_1_unit(standard_name, text).unwrap_or_default();
            parse(&format!("{text}{unit}")).map_err(|predicate| format!("{text:?} {predicate}"))
        })?;
        Ok(self.choose(item, standard, meaning, parse))
    }

    /// The `standard` value, or else the first that is clear.
    fn choose<T: PartialEq>(
        &mut self,
        item: &Item,
        standard: Option<T>,
        meaning: Meaning,
        parse: Parse<T>,
    ) -> Option<T> {
        let (mut chosen, mut unclear) = (standard, Vec::new());
        for (attribute, term) in self.terms(item, |term| term.meaning == meaning) {
            match (self.parse(attribute, &term, parse), &chosen) {
                (Ok(value), None) => chosen = Some(value),
                (Ok(value), Some(chosen)) if value != *chosen => self.ignore(attribute, || {
                    "differs from another attribute for the same thing; keep only one".into()
                }),
                (Ok(_), Some(_)) => {}
                // The name only hints at a quantity, and the value is none.
                (Err(_), _) if !term.is_plain && split_number(&attribute.value).is_none() => {}
                (Err(why), _) => unclear.push((attribute, why)),
            }
        }
        if chosen.is_none() {
            for (attribute, why) in unclear {
                self.ignore(attribute, || why);
            }
        }
        chosen
    }

    fn parse<T>(
        &mut self,
        attribute: &Attribute,
        term: &Term,
        parse: Parse<T>,
    ) -> Result<T, String> {
        let (text, advice) = (&*attribute.value, advice(term.meaning));
        if !term.is_plain {
            return Err(format!(
                "is under a name that leaves its meaning open; {advice}"
            ));
        }
        let Ok(bare) = number(text) else {
            return parse(text);
        };
        match term
            .unit
            .or_else(|| self.shadow_1_unit(&attribute.name, text))
        {
            Some(unit) => parse(&format!("{text}{unit}")),
            // Zero is the same in any unit.
            None if bare == 0.0
                && let Ok(zero) = parse("0") =>
            {
                Ok(zero)
            }
            None => Err(format!("has no unit; {advice}")),
        }
    }

    fn shadow_1_unit(&mut self, name: &str, text: &str) -> Option<&'static str> {
        if !self.is_shadow_1 || number(text).is_err() {
            return None;
        }
        let unit = match name {
            "latency" | "jitter" => "ms",
            "bandwidthup" | "bandwidthdown" => "KiB/s",
            _ => return None,
        };
        self.has_used_shadow_1_units = true;
        Some(unit)
    }

    fn ignore_label<T>(&mut self, edge: &Item, meaning: Meaning, parse: Parse<T>) {
        let is_label =
            |found: &&Attribute| found.is_called("label") || found.is_called(DRAWN_LABEL);
        let has_quantity = |label: &&Attribute| {
            let mut parts = label
                .value
                .split([',', ';'])
                .chain(label.value.split([' ', '/']));
            parts.any(|part| number(part).is_err() && parse(part).is_ok())
        };
        if let Some(label) = edge.present().filter(is_label).find(has_quantity) {
            self.ignore(label, || format!("is only a caption; {}", advice(meaning)));
        }
    }

    /// `predicate` follows the value in a sentence.
    fn ignore(&mut self, attribute: &Attribute, predicate: impl FnOnce() -> String) {
        let ignored = self
            .ignored
            .entry(attribute.name.clone())
            .or_insert_with(|| Ignored {
                times: 0,
                line: attribute.line,
                why: format!("{:?} {}", format!("{:.40}", attribute.value), predicate()),
            });
        ignored.times += 1;
    }
}

fn advice(meaning: Meaning) -> &'static str {
    match meaning {
        Meaning::Latency | Meaning::Weight => {
            "for a one-way latency, write latency \"5ms\" or latency_ms 5"
        }
        Meaning::Jitter => "write jitter \"1ms\" or jitter_ms 1",
        Meaning::Rate => "for a rate, write bandwidth \"10Mbit\" or bandwidth_mbps 10",
        Meaning::Loss => "for a loss, write loss \"1%\" or packet_loss 0.01",
        Meaning::Distance | Meaning::Coordinate => {
            "for a length of fibre, write distance \"100km\" or distance_km 100"
        }
        Meaning::HostUp => "write host_bandwidth_up \"10Mbit\"",
        Meaning::HostDown => "write host_bandwidth_down \"10Mbit\"",
    }
}
