//! A node's keys, with what it inherits from its group, its kind and the defaults.

use crate::input::Input;
use crate::place::{Note, Result};
use crate::yaml::{Fields, Value};

/// The parts of `topology` that nodes inherit from.
pub struct Inherited<'a> {
    defaults: Option<&'a Value>,
    kinds: Option<&'a Value>,
    groups: Option<&'a Value>,
}

pub struct Layers<'a> {
    /// These two are empty if none is given.
    pub kind: &'a str,
    pub group: &'a str,
    /// From the defaults to the node's own.
    layers: Vec<Fields<'a>>,
}

impl<'a> Inherited<'a> {
    pub fn take(topology: &mut Fields<'a>) -> Self {
        Self {
            defaults: topology.take("defaults"),
            kinds: topology.take("kinds"),
            groups: topology.take("groups"),
        }
    }

    pub fn layers_of(&self, node: &'a Value, input: &Input) -> Result<Layers<'a>> {
        let first = |maps: &[Option<&'a Value>], key| {
            maps.iter()
                .flatten()
                .find_map(|map| map.get(key)?.as_text())
        };
        let group_of = |maps: &[Option<&'a Value>]| self.groups?.get(first(maps, "group")?);
        let [own_group, default_group] = [Some(node), self.defaults].map(|map| group_of(&[map]));
        let kind = first(
            &[Some(node), own_group, default_group, self.defaults],
            "kind",
        )
        .unwrap_or_default();
        let of_kind = self.kinds.and_then(|kinds| kinds.get(kind));
        let group = first(&[Some(node), of_kind, self.defaults], "group").unwrap_or_default();
        let mut layers = Vec::new();
        for map in [
            self.defaults,
            of_kind,
            self.groups.and_then(|groups| groups.get(group)),
            Some(node),
        ]
        .into_iter()
        .flatten()
        {
            map.spend(input, &node.place)?;
            let mut fields = Fields::of(map)?;
            fields.take("kind");
            fields.take("group");
            layers.push(fields);
        }
        Ok(Layers {
            kind,
            group,
            layers,
        })
    }
}

impl<'a> Layers<'a> {
    /// For a key whose values add up. The node's own comes last.
    pub fn take_all(&mut self, key: &str) -> Vec<&'a Value> {
        self.layers
            .iter_mut()
            .filter_map(|layer| layer.take(key))
            .collect()
    }

    pub fn take_all_items(&mut self, key: &str) -> Vec<&'a Value> {
        self.take_all(key)
            .into_iter()
            .flat_map(Value::items)
            .collect()
    }

    /// For a key whose nearest value wins. Empty text counts as missing.
    pub fn take(&mut self, key: &str) -> Option<&'a Value> {
        self.take_all(key)
            .into_iter()
            .rfind(|value| value.as_text() != Some(""))
    }

    pub fn rest(self) -> Vec<Note> {
        self.layers.into_iter().flat_map(Fields::rest).collect()
    }
}
