//! The direct path: Xen is the nodes' network card, and the daemon sees only a log of their frames.
//!
//! The engine gives fates as soon as they are certain, so one visit to Dom0 serves all the frames
//! of up to [`MAX_LEAD`].
//!
//! | part | job |
//! |---|---|
//! | [`batches`] | Takes orders to Xen's cards, and brings their reports back. |
//! | [`handshake`] | The backend's side of xenstore, up to the point where Xen has the rings. |
//! | [`log`], [`addressing`] | Feeds the frames to the engine, each with the nodes that it is for and a [`handle`]. |

mod addressing;
mod batches;
mod handle;
mod handshake;
mod log;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result, ensure};
use nsx_abi::control::{MAX_LEAD, Progress};
use vtsim_frames::{Content, Engine, Ticket};
use vtsim_libxc::DomainId;
use vtsim_nic::messages::{CardId, Delivery, Order, Outcome, Report};
use vtsim_plan::{DropReason, InterfaceId, InterfaceTable, Network, NodeId, Span, VirtualTime};
use vtsim_protocol::daemon::Boot;

use crate::datapath::{Batch, DataPath};
use crate::frame_room::FramesOverflowed;
use crate::xenbus::Store;
use addressing::Addresses;
use batches::{Batches, Mode};
use handle::Handle;
pub use handshake::backend_folder;
use handshake::{Handshakes, Step};
use log::{Log, Logged};

pub struct Direct<'a> {
    batches: Batches,
    handshakes: Handshakes,
    table: &'a InterfaceTable,
    /// Each card's interface, and each interface's card. One on another rig has none.
    interfaces: Vec<InterfaceId>,
    cards: BTreeMap<InterfaceId, CardId>,
    log: Log,
    /// These three are as of the last fetch.
    receipts: Vec<(u32, Outcome)>,
    progress: Progress,
    untaken: u32,
    keeps_bytes: bool,
}

impl<'a> Direct<'a> {
    pub fn new(boot: &'a Boot, store: Store) -> Result<Self> {
        let table = &boot.interfaces;
        let interfaces = Vec::from_iter(boot.present.iter().flat_map(|&id| table.of(id)).copied());
        let mut direct = Self {
            batches: Batches::new(),
            handshakes: Handshakes::open(store)?,
            table,
            cards: interfaces.iter().copied().zip((0..).map(CardId)).collect(),
            interfaces,
            log: Log::new(Addresses::new(boot.guests.len(), !boot.exports_frames)),
            receipts: Vec::new(),
            progress: Progress::default(),
            untaken: 0,
            keeps_bytes: false,
        };
        direct
            .fetch(Mode::Fetch)
            .context("this Xen has no direct path")?;
        Ok(direct)
    }

    fn card(&self, interface: InterfaceId) -> Result<CardId> {
        self.cards
            .get(&interface)
            .copied()
            .context("the node is not on this rig")
    }

    /// Returns false if it was to wait for an alert, and could not.
    fn fetch(&mut self, mut mode: Mode) -> Result<bool> {
        loop {
            let Some(mut reports) = self.batches.exchange(mode)? else {
                return Ok(false);
            };
            loop {
                match Report::decode(&mut reports).context("Xen's cards garbled their log")? {
                    Report::Sent {
                        card,
                        frame,
                        at,
                        length,
                        bytes,
                    } => {
                        let from = *self
                            .interfaces
                            .get(usize::from(card.0))
                            .context("no such card")?;
                        let logged = Logged {
                            at,
                            from,
                            frame,
                            length,
                            header: *bytes.first_chunk().context("a frame has no header")?,
                            bytes: self.keeps_bytes.then(|| bytes.into()),
                        };
                        self.log.add(logged);
                    }
                    Report::Receipt { ticket, outcome } => self.receipts.push((ticket, outcome)),
                    Report::End {
                        progress,
                        untaken,
                        has_more,
                        is_exhausted,
                    } => {
                        ensure!(!is_exhausted, FramesOverflowed(progress.sys_lvt));
                        (self.progress, self.untaken) = (progress, untaken);
                        if !has_more {
                            return Ok(true);
                        }
                        mode = Mode::Fetch;
                        break;
                    }
                }
            }
        }
    }

    /// Orders what the engine makes of the log, and fetches what has happened since. If it
    /// `may_wait`, that is at NSX's next alert, and it returns whether that has come.
    fn decide(
        &mut self,
        engine: &mut Engine<Handle>,
        progress: Progress,
        may_wait: bool,
    ) -> Result<bool> {
        if engine.is_closed() {
            self.log.clear();
        } else {
            let reached = self.log.feed(engine, &progress)?;
            engine.due_times.mark_reached(reached);
            while let Some(node) = engine.due_times.pop_stale() {
                let arrival = engine.next_arrival(node);
                if let Some(due) = engine.due_times.set_for_frames(node, arrival, reached) {
                    self.batches
                        .order(Order::SetDue(self.card(node.into())?, due))?;
                }
            }
            // Short of the limit, a frame that is due at SYS-LVT may be yet to arrive.
            let is_all_done = progress.sys_lvt >= progress.limit;
            engine.end_round(progress.sys_lvt + Span::from_nanos(is_all_done.into()))?;
        }
        while let Some(delivery) = engine.next_delivery() {
            self.deliver(delivery)?;
        }
        self.discard_released(engine)?;
        for frame in self.log.unwanted.drain(..) {
            self.batches.order(Order::Release(frame))?;
        }
        let undecided = self.log.first_time();
        self.batches
            .order(Order::Decide(engine.decided(), undecided))?;
        let has_fetched = self.fetch(if may_wait { Mode::Wait } else { Mode::Fetch })?;
        for (ticket, outcome) in self.receipts.drain(..) {
            let outcome = match outcome {
                Outcome::Received(at) => Ok(at),
                Outcome::Overflowed => Err(DropReason::Queue),
                Outcome::Down => Err(DropReason::Down),
            };
            engine.confirm(Ticket(ticket as usize), outcome)?;
        }
        Ok(may_wait && has_fetched)
    }

    fn deliver(&mut self, delivery: vtsim_frames::Delivery<Handle>) -> Result<()> {
        let order = Delivery {
            card: self.card(delivery.to)?,
            due: delivery.due,
            ticket: delivery.ticket.0.try_into()?,
        };
        match delivery.content {
            Content::Bytes(bytes) => self.batches.order(Order::Inject(order, &bytes)),
            Content::Held(handle) => {
                let frame = handle.frame();
                self.batches.order(match handle.into_last() {
                    Some(_) => Order::DeliverLast(order, frame),
                    None => Order::Deliver(order, frame),
                })
            }
        }
    }

    /// Only the news of the guests' drivers comes by the descriptor, and no frame.
    fn follow_drivers(&mut self) -> Result<()> {
        while let Some(change) = self.handshakes.next_change()? {
            let card = self.card(change.interface)?;
            self.batches.order(match change.step {
                Step::Connect(connection) => Order::Connect(card, connection),
                Step::Disconnect => Order::Disconnect(card),
                Step::SetHeadroom(bytes) => Order::SetHeadroom(card, bytes),
            })?;
            self.batches.flush()?;
            self.handshakes.confirm(&change)?;
        }
        Ok(())
    }
}

impl AsFd for Direct<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handshakes.as_fd()
    }
}

impl DataPath for Direct<'_> {
    type Held = Handle;

    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        for &interface in self.table.of(node) {
            self.batches.order(Order::Attach {
                card: self.card(interface)?,
                domain: domain.0,
            })?;
            let number = self.table.number(interface);
            self.handshakes.offer(interface, domain, number)?;
        }
        self.batches.flush()
    }

    fn disconnect(&mut self, node: NodeId) -> Result<()> {
        for &interface in self.table.of(node) {
            self.handshakes.withdraw(interface);
            self.batches.order(Order::Detach(self.card(interface)?))?;
        }
        self.batches.flush()
    }

    fn ignore_frames(&mut self) -> Result<()> {
        self.follow_drivers()
    }

    fn start(&mut self) -> Result<bool> {
        Ok(true)
    }

    fn prepare(&mut self, engine: &mut Engine<Handle>, network: &Network) -> Result<()> {
        engine.work_ahead(MAX_LEAD);
        self.log
            .on_segments
            .extend(network.segments.iter().flatten());
        Ok(())
    }

    fn keep_bytes(&mut self) -> Result<()> {
        self.keeps_bytes = true;
        self.batches.order(Order::KeepBytes)?;
        self.batches.flush()
    }

    fn receive(&mut self, _: &mut Engine<Handle>, _: Batch) -> Result<bool> {
        self.follow_drivers().map(|()| false)
    }

    fn advance(&mut self, engine: &mut Engine<Handle>, sys_lvt: VirtualTime) -> Result<()> {
        let standing = Progress {
            sys_lvt,
            limit: sys_lvt,
            sent_until: sys_lvt,
            changes: 0,
        };
        self.decide(engine, standing, false).map(drop)
    }

    fn on_alert(
        &mut self,
        engine: &mut Engine<Handle>,
        changes_seen: u64,
        is_routine: impl Fn(&Progress) -> bool,
    ) -> Result<Progress> {
        self.fetch(Mode::Fetch)?;
        loop {
            let mut progress = self.progress;
            // A node that has just halted may have asked for a restart, and then sends again.
            if progress.changes != changes_seen {
                progress.sent_until = progress.sys_lvt;
            }
            if !self.decide(engine, progress, is_routine(&progress))? {
                return Ok(progress);
            }
        }
    }

    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()> {
        self.batches
            .order(Order::SetDue(self.card(node.into())?, due))?;
        self.batches.flush()
    }

    fn discard(&mut self, frame: Handle) -> Result<()> {
        frame
            .into_last()
            .map_or(Ok(()), |frame| self.batches.order(Order::Release(frame)))
    }

    fn untaken(&mut self) -> Result<u64> {
        self.fetch(Mode::Fetch).map(|_| self.untaken.into())
    }
}
