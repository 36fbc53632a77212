//! The direct path: Xen is the nodes' network card, and the daemon sees only a log of their frames.
//!
//! | part | job |
//! |---|---|
//! | [`batches`] | Takes orders to Xen's cards, and brings their reports back. |
//! | [`handshake`] | The backend's side of xenstore, up to the point where Xen has the rings. |
//! | [`addressing`] | Which nodes a frame is for. |

mod addressing;
mod batches;
mod handshake;

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use nsx_abi::control::Progress;
use vtsim_libxc::DomainId;
use vtsim_nic::messages::{CardId, Delivery, FrameId, Order, Report};
use vtsim_plan::{EthernetHeader, InterfaceId, Network, NodeId, VirtualTime};
use vtsim_protocol::daemon::Boot;

use crate::datapath::{Content, DataPath, Destination, Outcome, Sent, Ticket};
use crate::frame_room::FramesOverflowed;
use addressing::Addresses;
use batches::{Batches, Mode};
pub use handshake::backend_folder;
use handshake::{Handshakes, Step};

struct Logged {
    frame: FrameId,
    length: u32,
    header: EthernetHeader,
    bytes: Option<Rc<[u8]>>,
}

pub struct Direct {
    batches: Batches,
    handshakes: Handshakes,
    addresses: Addresses,
    /// The boot's, which has only the nodes and their interfaces.
    network: Network,
    /// Each card's interface.
    interfaces: Vec<InterfaceId>,
    /// These two are for each interface. One on another rig has no card.
    cards: Vec<Option<CardId>>,
    is_on_segment: Vec<bool>,
    /// By send time, then sender, then the order of fetching.
    log: BTreeMap<(VirtualTime, InterfaceId, u64), Logged>,
    fetched: u64,
    outcomes: VecDeque<(Ticket, Outcome)>,
    /// As of the last fetch.
    progress: Progress,
    untaken: u32,
    /// That fetch followed an alert, and has not yet been asked for.
    is_fresh: bool,
    keeps_bytes: bool,
}

impl Direct {
    pub fn new(boot: &Boot) -> Result<Self> {
        let network = boot.plan.network.clone();
        let interfaces = boot
            .present
            .iter()
            .flat_map(|&node| network.interfaces_of(node));
        let interfaces: Vec<_> = interfaces.collect();
        let mut cards = vec![None; network.interfaces.len()];
        for (card, interface) in (0..).map(CardId).zip(&interfaces) {
            cards[interface.index()] = Some(card);
        }
        let mut direct = Self {
            batches: Batches::new(),
            handshakes: Handshakes::open()?,
            addresses: Addresses::new(boot.plan.nodes.len(), !boot.exports_frames),
            is_on_segment: vec![false; cards.len()],
            network,
            interfaces,
            cards,
            log: BTreeMap::new(),
            fetched: 0,
            outcomes: VecDeque::new(),
            progress: Progress::default(),
            untaken: 0,
            is_fresh: false,
            keeps_bytes: false,
        };
        direct
            .fetch(Mode::Fetch)
            .context("this Xen has no direct path")?;
        Ok(direct)
    }

    fn card(&self, interface: InterfaceId) -> Result<CardId> {
        self.cards[interface.index()].context("the node is not on this rig")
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
                            frame,
                            length,
                            header: *bytes.first_chunk().context("a frame has no header")?,
                            bytes: self.keeps_bytes.then(|| bytes.into()),
                        };
                        self.log.insert((at, from, self.fetched), logged);
                        self.fetched += 1;
                    }
                    Report::Receipt { ticket, outcome } => {
                        self.outcomes.push_back((Ticket(ticket), outcome));
                    }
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
}

impl AsFd for Direct {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.handshakes.as_fd()
    }
}

impl DataPath for Direct {
    /// Xen is told to release the frame when the last of these goes.
    type Held = Rc<FrameId>;

    const WORKS_AHEAD: bool = true;

    fn connect(&mut self, node: NodeId, domain: DomainId) -> Result<()> {
        for interface in self.network.interfaces_of(node) {
            self.batches.order(Order::Attach {
                card: self.card(interface)?,
                domain: domain.0,
            })?;
            let number = self.network.interface(interface).number;
            self.handshakes.offer(interface, domain, number)?;
        }
        self.batches.flush()
    }

    fn disconnect(&mut self, node: NodeId) -> Result<()> {
        for interface in self.network.interfaces_of(node) {
            self.handshakes.withdraw(interface)?;
            self.batches.order(Order::Detach(self.card(interface)?))?;
        }
        self.batches.flush()
    }

    fn put_on_segment(&mut self, interface: InterfaceId) -> Result<()> {
        self.is_on_segment[interface.index()] = true;
        Ok(())
    }

    fn start(&mut self) -> Result<bool> {
        Ok(true)
    }

    fn keep_bytes(&mut self) -> Result<()> {
        self.keeps_bytes = true;
        self.batches.order(Order::KeepBytes)?;
        self.batches.flush()
    }

    /// No sender is ever held. What comes by the descriptor is the guests' drivers' news.
    fn receive(&mut self, _end: VirtualTime) -> Result<Option<Sent<Self::Held>>> {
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
        Ok(None)
    }

    fn progress(&mut self) -> Result<Progress> {
        if !std::mem::take(&mut self.is_fresh) {
            self.fetch(Mode::Fetch)?;
        }
        Ok(self.progress)
    }

    fn first_logged(&self) -> VirtualTime {
        let first = self.log.first_key_value();
        first.map_or(VirtualTime::NEVER, |((at, ..), _)| *at)
    }

    fn take_logged(&mut self) -> Result<Option<Sent<Self::Held>>> {
        let Some(((at, from, _), logged)) = self.log.pop_first() else {
            return Ok(None);
        };
        let to = match self.is_on_segment[from.index()] {
            true => Some(Destination::Segment(logged.header)),
            false => self
                .addresses
                .resolve(self.network.interface(from).node, &logged.header),
        };
        let Some(to) = to else {
            return self
                .batches
                .order(Order::Release(logged.frame))
                .map(|()| None);
        };
        Ok(Some(Sent {
            held: Some(logged.frame.into()),
            from,
            to,
            length: logged.length,
            at,
            sys_lvt: self.progress.sys_lvt,
            bytes: logged.bytes,
            is_first_copy: true,
        }))
    }

    fn set_due(&mut self, node: NodeId, due: VirtualTime) -> Result<()> {
        self.batches
            .order(Order::SetDue(self.card(node.into())?, due))
    }

    fn flush(&mut self) -> Result<()> {
        self.batches.flush()
    }

    fn share(&self, frame: &Self::Held) -> Option<Self::Held> {
        Some(frame.clone())
    }

    fn deliver(
        &mut self,
        to: InterfaceId,
        content: Content<Self::Held>,
        due: VirtualTime,
        Ticket(ticket): Ticket,
    ) -> Result<()> {
        let delivery = Delivery {
            card: self.card(to)?,
            due,
            ticket,
        };
        match content {
            Content::Bytes(bytes) => self.batches.order(Order::Inject(delivery, &bytes)),
            Content::Held(frame) => {
                self.batches.order(Order::Deliver(delivery, *frame))?;
                self.discard(frame)
            }
        }
    }

    fn discard(&mut self, frame: Self::Held) -> Result<()> {
        match Rc::into_inner(frame) {
            Some(frame) => self.batches.order(Order::Release(frame)),
            None => Ok(()),
        }
    }

    fn commit(&mut self, decided: VirtualTime, may_wait: bool) -> Result<bool> {
        self.batches
            .order(Order::Decide(decided, self.first_logged()))?;
        let has_fetched = self.fetch(if may_wait { Mode::Wait } else { Mode::Fetch })?;
        self.is_fresh = may_wait && has_fetched;
        Ok(self.is_fresh)
    }

    fn next_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.outcomes.pop_front()
    }

    fn untaken(&self) -> u64 {
        self.untaken.into()
    }
}
