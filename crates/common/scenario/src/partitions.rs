//! The `partition` and `heal` of an event.

use std::collections::BTreeSet;

use vtsim_plan::{Barrier, NetworkAction, NodeId};

use crate::document::{Table, Value};
use crate::error::Mistake;
use crate::node_list::NodeList;

/// How many nodes all partitions may name: those with two sides, and those that are lists. A group's
/// name is short, and may stand for many.
const MAX_IN_BARRIERS: usize = 10_000_000;
const MAX_IN_LISTS: usize = 60_000_000;

/// What has been read so far.
#[derive(Default)]
pub struct Partitions<'a> {
    added: BTreeSet<Barrier>,
    removed: Vec<(Barrier, Value<'a>)>,
    in_barriers: usize,
    in_lists: usize,
}

impl<'a> Partitions<'a> {
    pub fn read(
        &mut self,
        value: Value<'a>,
        node_list: &NodeList,
    ) -> Result<NetworkAction, Mistake> {
        let Ok(table) = value.table() else {
            let groups = groups(value, node_list)?;
            count(&mut self.in_lists, &groups, MAX_IN_LISTS, value)?;
            return Ok(NetworkAction::Partition(groups));
        };
        let barrier = barrier(value, &table, node_list)?;
        count(
            &mut self.in_barriers,
            barrier.sides(),
            MAX_IN_BARRIERS,
            value,
        )?;
        if value.key == "heal" {
            self.removed.push((barrier.clone(), value));
            return Ok(NetworkAction::RemoveBarrier(barrier));
        }
        self.added.insert(barrier.clone());
        Ok(NetworkAction::AddBarrier(barrier))
    }

    pub fn check_heals(&self) -> Result<(), Mistake> {
        let mut removed = self.removed.iter();
        match removed.find(|(barrier, _)| !self.added.contains(barrier)) {
            Some((_, value)) => {
                Err(value.wrong("matches no partition; write the same sides in both"))
            }
            None => Ok(()),
        }
    }
}

fn count(
    so_far: &mut usize,
    lists: &[Vec<NodeId>],
    most: usize,
    value: Value,
) -> Result<(), Mistake> {
    *so_far += lists.iter().map(Vec::len).sum::<usize>();
    match *so_far > most {
        true => Err(value.wrong(format!(
            "brings the nodes that partitions name over the limit of {most}"
        ))),
        false => Ok(()),
    }
}

fn barrier(value: Value, table: &Table, node_list: &NodeList) -> Result<Barrier, Mistake> {
    table.allow(&["between", "from", "to"])?;
    let (sides, is_one_way) = match ["between", "from", "to"].map(|key| table.get(key)) {
        [Some(between), None, None] => (between.list(Ok)?, false),
        [None, Some(from), Some(to)] => (vec![from, to], true),
        _ => return Err(value.wrong("needs either between, or from and to")),
    };
    let [first, second] = sides[..] else {
        return Err(value.wrong("must be between two sides"));
    };
    let side = |names: Value| match node_list.union(names)? {
        members if members.is_empty() => Err(names.wrong("has a side with no nodes")),
        members => Ok(members),
    };
    let sides = [side(first)?, side(second)?];
    if let Some(node) = NetworkAction::repeated_node(&sides) {
        let name = &node_list.names[node.index()];
        return Err(value.wrong(format!("has {name} on both sides")));
    }
    Ok(Barrier::new(sides, is_one_way))
}

/// One list of nodes, or several. `heal` is none.
fn groups(value: Value, node_list: &NodeList) -> Result<Vec<Vec<NodeId>>, Mistake> {
    if value.key == "heal" {
        return if value.flag()? {
            Ok(Vec::new())
        } else {
            Err(value.wrong("does nothing"))
        };
    }
    // One more than there are must show a node twice.
    let mut room = node_list.names.len() + 1;
    let mut group = |list: Value| {
        let mut members = Vec::new();
        list.list(|name| {
            members.extend(node_list.members(name)?.iter().take(room - members.len()));
            Ok(())
        })?;
        room -= members.len();
        Ok(members)
    };
    let groups = match value.list(|item| Ok(item.text().is_ok()))?.first() {
        None => return Err(value.wrong("names no nodes; to end a partition, write heal = true")),
        Some(true) => vec![group(value)?],
        Some(false) => value.list(group)?,
    };
    match NetworkAction::repeated_node(&groups) {
        Some(node) => Err(value.wrong(format!("has {} twice", node_list.names[node.index()]))),
        None => Ok(groups),
    }
}
