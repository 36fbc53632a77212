//! Which nodes a frame is for. The rules are those of the bridge on the netfilter path.

use std::collections::BTreeMap;

use vtsim_nic::messages::HEADER_BYTES;
use vtsim_plan::{Mac, NodeId};

/// Pause frames and LACP, which no bridge passes on.
const NEVER_FORWARDED: [[u8; 6]; 2] = [[1, 0x80, 0xc2, 0, 0, 1], [1, 0x80, 0xc2, 0, 0, 2]];
/// Past this, frames for a new address go to every node.
const MOST_LEARNT: usize = 65_536;

#[derive(Debug, PartialEq)]
pub enum Destination {
    Node(NodeId),
    /// The address is not the node's own, but the node has sent from it.
    Behind(NodeId),
    All,
    Nobody,
}

pub struct Addresses {
    nodes: usize,
    /// None if frames leave the rig: it would not hear all that there is to learn.
    learnt: Option<BTreeMap<[u8; 6], NodeId>>,
}

impl Addresses {
    pub fn new(nodes: usize, learns: bool) -> Self {
        Self {
            nodes,
            learnt: learns.then(BTreeMap::new),
        }
    }

    fn owner(&self, address: [u8; 6]) -> Option<NodeId> {
        NodeId::with_mac(Mac(address)).filter(|node| node.index() < self.nodes)
    }

    /// Frames must come in the order of their times.
    pub fn resolve(&mut self, from: NodeId, header: &[u8; HEADER_BYTES]) -> Destination {
        let addresses = header.as_chunks().0;
        let (destination, source) = (addresses[0], addresses[1]);
        let is_group = |address: [u8; 6]| address[0] & 1 == 1;
        if is_group(source) || source == [0; 6] || NEVER_FORWARDED.contains(&destination) {
            return Destination::Nobody;
        }
        if self.owner(source).is_none()
            && let Some(learnt) = &mut self.learnt
            && (learnt.len() < MOST_LEARNT || learnt.contains_key(&source))
        {
            learnt.insert(source, from);
        }
        let behind = || self.learnt.as_ref()?.get(&destination).copied();
        match self.owner(destination) {
            Some(to) if to == from => Destination::Nobody,
            Some(to) => Destination::Node(to),
            None => match behind() {
                Some(to) if to == from => Destination::Nobody,
                Some(to) => Destination::Behind(to),
                None => Destination::All,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId(0);
    const B: NodeId = NodeId(1);
    const OTHER: [u8; 6] = [2, 0, 0, 0, 0, 9];

    fn header(to: [u8; 6], from: [u8; 6]) -> [u8; HEADER_BYTES] {
        [&to[..], &from, &[8, 0]].concat().try_into().unwrap()
    }

    #[test]
    fn a_frame_goes_where_a_bridge_would_send_it() {
        let (mut addresses, [a, b]) = (Addresses::new(2, true), [A, B].map(|node| node.mac().0));
        for (from, header, destination) in [
            (A, header(b, a), Destination::Node(B)),
            (A, header(a, a), Destination::Nobody),
            (A, header([0xff; 6], a), Destination::All),
            (A, header(NodeId(2).mac().0, a), Destination::All),
            (A, header(NEVER_FORWARDED[1], a), Destination::Nobody),
            (A, header(b, [0xff; 6]), Destination::Nobody),
            (A, header(OTHER, a), Destination::All),
            (B, header(a, OTHER), Destination::Node(A)),
            (A, header(OTHER, a), Destination::Behind(B)),
            (B, header(OTHER, b), Destination::Nobody),
            // A node's own address cannot be taken from it.
            (A, header([0xff; 6], b), Destination::All),
            (A, header(b, a), Destination::Node(B)),
        ] {
            assert_eq!(addresses.resolve(from, &header), destination, "{header:x?}");
        }
    }
}
