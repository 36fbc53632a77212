//! The nodes that wait for a domain. Domains are made one at a time, and only a few boot at once.

use std::collections::VecDeque;
use std::pin::Pin;

use anyhow::Result;
use vtsim_libxc::DomainId;
use vtsim_plan::NodeId;

use crate::toolstack::Created;

/// Guests that boot side by side push each other's code out of QEMU's translation cache.
const MAX_BOOTING: usize = 4;

pub type Creation<'a> = Pin<Box<dyn Future<Output = Result<Created>> + 'a>>;

pub struct BootQueue<'a> {
    /// Each with the domain that its new one replaces, if it is restarting.
    waiting: VecDeque<(NodeId, Option<DomainId>)>,
    /// The creation outlives a wait that the loop cancels.
    in_progress: Option<(NodeId, Creation<'a>)>,
    max_booting: usize,
}

impl<'a> BootQueue<'a> {
    pub fn new(nodes: &[NodeId], is_serial: bool) -> Self {
        Self {
            waiting: nodes.iter().map(|&id| (id, None)).collect(),
            in_progress: None,
            max_booting: if is_serial { 1 } else { MAX_BOOTING },
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.in_progress.is_none()
    }

    /// For a node whose template has booted.
    pub fn push_front(&mut self, id: NodeId) {
        self.waiting.push_front((id, None));
    }

    pub fn push(&mut self, id: NodeId, old: Option<DomainId>) {
        self.waiting.push_back((id, old));
    }

    /// Has `create` make the next domain, if `booting` counts few enough that are still booting.
    /// With none to make, it never returns. It is safe to cancel.
    pub async fn next(
        &mut self,
        booting: impl FnOnce() -> usize,
        create: impl FnOnce(NodeId, Option<DomainId>) -> Creation<'a>,
    ) -> (NodeId, Result<Created>) {
        if self.in_progress.is_none() {
            let next = self.waiting.pop_front_if(|_| booting() < self.max_booting);
            self.in_progress = next.map(|(id, old)| (id, create(id, old)));
        }
        let Some((id, creation)) = &mut self.in_progress else {
            return std::future::pending().await;
        };
        let created = (*id, creation.await);
        self.in_progress = None;
        created
    }
}
