//! Goes between Dom0 and the driver of the node's cards: links one way, and news the other.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::Result;
use nix::net::if_::if_indextoname;
use vtsim_netlink::{QdiscChange, QdiscWatch};
use vtsim_plan::{BitRate, CardLink, Drift, Span};
use vtsim_protocol::cards::{CardNews, Load};

/// Our driver makes it. Its records are those of `card-driver/card.h`.
const DEVICE: &str = "/dev/vtsim-card";
const NEWS_BYTES: usize = 32;

/// Qdiscs that hold frames only while the card has no room for them.
const WORK_CONSERVING: [&str; 17] = [
    "bfifo", "cake", "choke", "codel", "drr", "ets", "fq_codel", "fq_pie", "gred", "hhf", "pfifo",
    "pie", "prio", "qfq", "red", "sfb", "sfq",
];

pub fn has_our_driver() -> bool {
    Path::new(DEVICE).exists()
}

/// Our driver's device. None with the stock driver.
pub struct Driver(Option<File>);

impl Driver {
    /// Call it before any interface is up, and after the kernel has been seeded.
    pub fn start(known_nodes: u16) -> Result<Self> {
        if !has_our_driver() {
            return Ok(Self(None));
        }
        let mut device = File::options().read(true).write(true).open(DEVICE)?;
        device.write_all(&u32::from(known_nodes).to_ne_bytes())?;
        Ok(Self(Some(device)))
    }
}

pub struct Cards {
    /// None with the stock driver.
    device: Option<File>,
    qdiscs: QdiscWatch,
    /// The kernel's index of each interface, by its number.
    indexes: Vec<u32>,
    /// A bit for each card that Dom0 takes to be set up.
    open: u64,
    /// The driver takes the drift only with a link.
    first_link: CardLink,
    drift: Drift,
}

impl Cards {
    pub fn open(Driver(device): Driver, indexes: Vec<u32>) -> Result<Self> {
        Ok(Self {
            device,
            qdiscs: QdiscWatch::open()?,
            open: (1 << indexes.len()) - 1,
            indexes,
            first_link: CardLink::default(),
            drift: Drift::NONE,
        })
    }

    /// Each is readable when [`Cards::news`] may have some.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        let qdiscs = self.qdiscs.as_fd();
        [qdiscs, self.device.as_ref().map_or(qdiscs, File::as_fd)]
    }

    fn read_device(&self) -> Result<Option<[[u8; 8]; NEWS_BYTES / 8]>> {
        let Some(mut device) = self.device.as_ref() else {
            return Ok(None);
        };
        let mut news = [[0; 8]; NEWS_BYTES / 8];
        device.read_exact(news.as_flattened_mut())?;
        Ok(Some(news))
    }

    /// For Dom0, at the boot.
    pub fn introduction(&self) -> Result<Option<CardNews>> {
        let news = self.read_device()?;
        Ok(news.map(|[_, map_frame, ..]| CardNews::Driver(map_frame)))
    }

    pub fn set_link(&mut self, number: u8, link: CardLink) -> Result<()> {
        if number == 0 {
            self.first_link = link;
        }
        let rate = |rate: Option<BitRate>| rate.map_or(0, |rate| rate.0.get()).to_ne_bytes();
        let record = [
            &u32::from(number).to_ne_bytes()[..],
            &link.speed_mbit.to_ne_bytes(),
            &rate(link.send_rate),
            &rate(link.receive_rate),
            &self.drift.0.to_ne_bytes(),
            &u16::from(link.has_carrier).to_ne_bytes(),
            &u16::from(link.pushes_back).to_ne_bytes(),
        ];
        match self.device.as_ref() {
            Some(mut device) => Ok(device.write_all(&record.concat())?),
            None => Ok(()),
        }
    }

    /// A card keeps to its link's rate whatever the node's clock does.
    pub fn set_drift(&mut self, drift: Drift) -> Result<()> {
        match std::mem::replace(&mut self.drift, drift) == drift {
            true => Ok(()),
            false => self.set_link(0, self.first_link),
        }
    }

    pub fn news(&mut self) -> Result<Vec<CardNews>> {
        let mut news = Vec::new();
        if let Some([open, _, load @ ..]) = self.read_device()? {
            let open = u64::from_ne_bytes(open);
            let changed = std::mem::replace(&mut self.open, open) ^ open;
            let numbers = (0..).take(self.indexes.len());
            news.extend(
                numbers
                    .filter(|number| changed >> number & 1 != 0)
                    .map(|number| CardNews::Port {
                        number,
                        is_open: open >> number & 1 != 0,
                    }),
            );
            news.extend(load_in(load.as_flattened()));
        }
        for change in self.qdiscs.changes()? {
            let (interface, kind) = match change {
                QdiscChange::Set {
                    interface,
                    kind,
                    has_rate,
                } => {
                    let needs_pushback = WORK_CONSERVING.contains(&&*kind) && !has_rate;
                    (interface, needs_pushback.then_some(kind))
                }
                QdiscChange::Deleted { interface, drops } => {
                    news.extend((drops > 0).then_some(CardNews::QdiscGone(drops.into())));
                    (interface, None)
                }
            };
            let card = (0..).zip(&self.indexes).find(|(_, it)| **it == interface);
            news.extend(card.map(|(number, _)| CardNews::Scheduling { number, kind }));
        }
        Ok(news)
    }

    /// For Dom0, when the node stops.
    pub fn last_news(&self) -> Option<CardNews> {
        let has_master = |&index: &u32| {
            let name = if_indextoname(index).unwrap_or_default();
            Path::new(&format!("/sys/class/net/{}/master", name.to_string_lossy())).exists()
        };
        (self.device.is_none() && self.indexes.iter().any(has_master)).then_some(CardNews::Enslaved)
    }
}

fn load_in(record: &[u8]) -> Option<CardNews> {
    let words: &[[u8; 4]; 4] = record.as_chunks().0.first_chunk()?;
    let [length, cpu_busy, link_busy, frames] = words.map(|word| u32::from_ne_bytes(word).into());
    (length > 0).then_some(CardNews::Load(Load {
        length: Span::from_micros(length),
        cpu_busy: Span::from_micros(cpu_busy),
        link_busy: Span::from_micros(link_busy),
        frames,
    }))
}
