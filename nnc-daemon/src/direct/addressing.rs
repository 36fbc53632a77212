//! Which nodes a frame from outside the segments is for.
//!
//! The rules are those of the bridge on the netfilter path.

use std::collections::BTreeMap;

use vtsim_frames::Destination;
use vtsim_plan::{EthernetHeader, Mac, NodeId};

const NEVER_FORWARDED: [Mac; 2] = [Mac::PAUSE, Mac::SLOW_PROTOCOLS];
/// Past this, frames for a new address go to every node.
const MAX_LEARNT: usize = 65_536;

pub struct Addresses {
    nodes: usize,
    /// None if frames leave the rig: it would not hear all that there is to learn.
    learnt: Option<BTreeMap<Mac, NodeId>>,
}

impl Addresses {
    pub fn new(nodes: usize, learns: bool) -> Self {
        Self {
            nodes,
            learnt: learns.then(BTreeMap::new),
        }
    }

    fn owner(&self, address: Mac) -> Option<NodeId> {
        NodeId::with_mac(address).filter(|node| node.index() < self.nodes)
    }

    /// Frames must come in the order of their times. None if it is for nobody.
    pub fn resolve(&mut self, from: NodeId, header: &EthernetHeader) -> Option<Destination> {
        let [destination, source] = Mac::of_header(header);
        if !source.is_valid_source() || NEVER_FORWARDED.contains(&destination) {
            return None;
        }
        if self.owner(source).is_none()
            && let Some(learnt) = &mut self.learnt
            && (learnt.len() < MAX_LEARNT || learnt.contains_key(&source))
        {
            learnt.insert(source, from);
        }
        if let Some(to) = self.owner(destination) {
            return (to != from).then_some(Destination::Node(to));
        }
        match self
            .learnt
            .as_ref()
            .and_then(|learnt| learnt.get(&destination))
        {
            Some(&to) => (to != from).then_some(Destination::Copy(to)),
            None => Some(Destination::All),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: NodeId = NodeId(0);
    const B: NodeId = NodeId(1);
    const OTHER: [u8; 6] = [2, 0, 0, 0, 0, 9];

    fn header(to: [u8; 6], from: [u8; 6]) -> EthernetHeader {
        [&to[..], &from, &[8, 0]].concat().try_into().unwrap()
    }

    #[test]
    fn a_frame_goes_where_a_bridge_would_send_it() {
        let (mut addresses, [a, b]) = (Addresses::new(2, true), [A, B].map(|node| node.mac().0));
        for (from, header, destination) in [
            (A, header(b, a), Some(Destination::Node(B))),
            (A, header(a, a), None),
            (A, header([0xff; 6], a), Some(Destination::All)),
            (A, header(NodeId(2).mac().0, a), Some(Destination::All)),
            (A, header(Mac::SLOW_PROTOCOLS.0, a), None),
            (A, header(b, [0xff; 6]), None),
            (A, header(OTHER, a), Some(Destination::All)),
            (B, header(a, OTHER), Some(Destination::Node(A))),
            (A, header(OTHER, a), Some(Destination::Copy(B))),
            (B, header(OTHER, b), None),
            // A node's own address cannot be taken from it.
            (A, header([0xff; 6], b), Some(Destination::All)),
            (A, header(b, a), Some(Destination::Node(B))),
        ] {
            assert_eq!(addresses.resolve(from, &header), destination, "{header:x?}");
        }
    }
}
