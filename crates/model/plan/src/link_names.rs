//! Finds the link that an event or a command names.

use std::collections::BTreeSet;

use crate::{Network, Vertex, suggestion};

/// Two names that may mean more pairs than this are ambiguous, whatever the links.
const MAX_CANDIDATES: usize = 2000;

impl Network {
    pub fn ambiguity(&self, name: &str, meanings: &[Vertex]) -> String {
        let names: Vec<_> = meanings
            .iter()
            .take(8)
            .map(|&vertex| format!("{:?}", self.name(vertex)))
            .collect();
        format!("{name:?} is ambiguous; write {}", names.join(" or "))
    }

    /// The ends of every link, both ways round.
    pub fn wired_pairs(&self) -> BTreeSet<[Vertex; 2]> {
        let ends = self.links.iter().map(|link| link.between);
        ends.flat_map(|[a, b]| [[a, b], [b, a]]).collect()
    }

    /// The ends of the link that `names` mean: its two ends, or one interface on a segment. `wired`
    /// is from [`Network::wired_pairs`].
    pub fn link_named(
        &self,
        names: &[String],
        wired: &BTreeSet<[Vertex; 2]>,
    ) -> Result<[Vertex; 2], String> {
        if let Some(unknown) = names.iter().find(|name| self.named(name).is_empty()) {
            let hint = suggestion(unknown, self.names.iter().map(String::as_str));
            let kind = if unknown.contains(':') {
                "interface"
            } else {
                "node or switch"
            };
            return Err(format!("there is no {kind} {unknown:?}{hint}"));
        }
        match names {
            [name] => self.link_of_interface(name, wired),
            [a, b] => self.link_between([a, b], wired),
            _ => Err("a link has two ends".into()),
        }
    }

    fn link_of_interface(
        &self,
        name: &str,
        wired: &BTreeSet<[Vertex; 2]>,
    ) -> Result<[Vertex; 2], String> {
        let vertex = self.named(name)[0];
        let interface = self.interfaces.get(vertex.index());
        let link = interface
            .and_then(|interface| interface.segment)
            .and(wired.range([vertex, Vertex(0)]..).next());
        link.copied().ok_or(format!(
            "{name:?} is only one end of a link; name two ends, or NODE:INTERFACE"
        ))
    }

    /// A node's name stands for its `eth0`, and failing that for any of its interfaces.
    fn link_between(
        &self,
        names: [&str; 2],
        wired: &BTreeSet<[Vertex; 2]>,
    ) -> Result<[Vertex; 2], String> {
        let exact = names.map(|name| self.named(name).to_vec());
        let any = names.map(|name| match self.node_at(self.named(name)[0]) {
            Some(node) if !name.contains(':') => {
                self.interfaces_of(node).map(Vertex::from).collect()
            }
            _ => self.named(name).to_vec(),
        });
        for [firsts, seconds] in [exact, any] {
            let is_joined = |pair: &[Vertex; 2]| {
                firsts.len() * seconds.len() > MAX_CANDIDATES
                    || wired.contains(pair)
                    || self.shared_medium(*pair).is_some()
            };
            let pairs = firsts
                .iter()
                .flat_map(|&a| seconds.iter().map(move |&b| [a, b]));
            match pairs.filter(is_joined).take(2).collect::<Vec<_>>()[..] {
                [] => {}
                [pair] => return Ok(pair),
                [one, other, ..] if one[0] != other[0] => {
                    return Err(self.ambiguity(names[0], &firsts));
                }
                _ => return Err(self.ambiguity(names[1], &seconds)),
            }
        }
        Err(format!("no link joins {:?} and {:?}", names[0], names[1]))
    }
}
