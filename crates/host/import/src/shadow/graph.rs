//! The network graph, and each host's link to it.
//!
//! A graph of one vertex becomes a switch. Any other is the scenario's `[topology]`.

use std::collections::BTreeMap;

use vtsim_formats::{Item, read_graph_file};
use vtsim_plan::Span;

use super::quantities::{parse_time, rate};
use crate::draft::{Draft, End, Link, Node, Settings, Switch, Topology};
use crate::input::Input;
use crate::names::Names;
use crate::place::Result;
use crate::variables::Scope;
use crate::writer::string;
use crate::yaml::{Fields, Value};

/// What Shadow calls `1_gbit_switch`.
const SWITCH: &str = r#"graph [ node [ id 0 host_bandwidth_up "1Gbit" host_bandwidth_down "1Gbit" ]
    edge [ source 0 target 0 latency "1ms" ] ]"#;
/// Of the CoDel that is before each of Shadow's hosts.
const CODEL_TARGET: &str = "10ms";

pub struct Graph {
    /// By their ids.
    vertices: BTreeMap<String, Vertex>,
    /// If there is only one vertex, each host's link has half of its loop's latency, and on the way
    /// out all of its loss.
    latency: Span,
    loss: Option<f64>,
}

struct Vertex {
    switch: String,
    /// Up and down.
    rates: [Option<String>; 2],
}

impl Graph {
    pub fn read(
        network: &mut Fields,
        names: &mut Names,
        environment: &Scope,
        draft: &mut Draft,
        input: &Input,
    ) -> Result<Self> {
        network.accept("use_shortest_path", &["true"]);
        let value = network.take("graph");
        let value = value.ok_or_else(|| draft.start.error("network.graph is missing"))?;
        let (text, file) = match (
            value.get("type").and_then(Value::as_text),
            value.get("inline"),
            value.get("file"),
        ) {
            (Some("1_gbit_switch"), ..) => (SWITCH.into(), None),
            (Some("gml"), Some(inline), _) => (inline.text()?.to_owned(), None),
            (Some("gml"), None, Some(file)) => {
                let path = super::path(file.get("path").unwrap_or(file), environment)?;
                (input.read_graph(&path, &file.place)?, Some(path))
            }
            _ => {
                return Err(
                    value.wrong("must have the type 1_gbit_switch, or gml with `inline` or `file`")
                );
            }
        };
        let read = read_graph_file(&text, |_| false);
        let graph = read
            .map_err(|flaw| {
                value.wrong(format!(
                    "is wrong in its line {}: {}",
                    flaw.line, flaw.cause
                ))
            })?
            .graph;
        let vertex = |item: &Item| {
            let id = item.get("id").unwrap_or_default().to_owned();
            let rates =
                ["host_bandwidth_up", "host_bandwidth_down"].map(|key| item.get(key).map(rate));
            (id.clone(), Vertex { switch: id, rates })
        };
        let mut this = Self {
            vertices: graph.vertices.iter().map(vertex).collect(),
            latency: Span::ZERO,
            loss: None,
        };
        if let ([_], [only_loop]) = (&graph.vertices[..], &graph.edges[..]) {
            let latency = parse_time(only_loop.get("latency").unwrap_or_default());
            let latency =
                latency.map_err(|cause| value.wrong(format!("has the latency {cause}")))?;
            this.latency = Span::from_nanos(latency.as_nanos().div_ceil(2));
            let loss = only_loop.get("packet_loss").map(str::parse).transpose();
            let loss = loss.map_err(|_| value.wrong("has a packet_loss that is no number"))?;
            this.loss = loss.filter(|&loss| loss != 0.0);
            let name = names.claim("graph", 1);
            this.vertices
                .values_mut()
                .for_each(|it| it.switch.clone_from(&name));
            let notes = Vec::new();
            draft.switches.push(Switch { name, notes });
        } else {
            let has_jitter = |edge: &Item| {
                edge.get("jitter")
                    .is_some_and(|it| parse_time(it) != Ok(Span::ZERO))
            };
            if graph.edges.iter().any(has_jitter) {
                draft
                    .notes
                    .push(value.note("has jitter, which Shadow ignores and vtsim applies"));
            }
            draft.topology = Some(file.map_or(Topology::Inline(text), Topology::File));
        }
        Ok(this)
    }

    pub fn link(&self, node: &Node, host: &Value, fields: &mut Fields) -> Result<Link> {
        let id = fields.take("network_node_id");
        let id = id.ok_or_else(|| host.wrong("has no network_node_id"))?;
        let vertex = self.vertices.get(id.text()?.trim());
        let vertex =
            vertex.ok_or_else(|| id.wrong(format!("{} is no node of the graph", id.masked())))?;
        let mut bandwidth = |key: &str, default: &Option<String>| -> Result<Settings> {
            let given = fields.take_text(key)?.map(rate).or(default.clone());
            Ok(Vec::from_iter(given.map(|it| ("bandwidth", string(it)))))
        };
        let mut link = Link::new([
            End::Node(node.name.clone()),
            End::Switch(vertex.switch.clone()),
        ]);
        link.settings.push(("latency", string(self.latency)));
        link.forward = bandwidth("bandwidth_up", &vertex.rates[0])?;
        link.forward
            .extend(self.loss.map(|loss| ("loss", format!("{loss:?}"))));
        link.reverse = bandwidth("bandwidth_down", &vertex.rates[1])?;
        link.reverse
            .extend([("aqm", string("codel")), ("target", string(CODEL_TARGET))]);
        Ok(link)
    }
}
