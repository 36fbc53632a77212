//! Takes orders to Xen's cards and brings their reports back, many in one trap.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use vtsim_libxc::exchange_with_cards;
use vtsim_nic::messages::{NIC_BATCH_BYTES, NIC_FETCH, NIC_ORDER, NIC_WAIT, Order};

#[derive(Clone, Copy)]
pub enum Mode {
    Fetch,
    /// Fetch once NSX has an alert.
    Wait,
}

pub struct Batches {
    orders: Box<[u8; NIC_BATCH_BYTES]>,
    ordered: usize,
    reports: Box<[u8; NIC_BATCH_BYTES]>,
}

impl Batches {
    pub fn new() -> Self {
        // Not zeros, which would leave the pages unmapped.
        let buffer = || Box::new([1; NIC_BATCH_BYTES]);
        Self {
            orders: buffer(),
            ordered: 0,
            reports: buffer(),
        }
    }

    pub fn order(&mut self, order: Order) -> Result<()> {
        self.ordered += match order.encode(&mut self.orders[self.ordered..]) {
            Some(length) => length,
            None => {
                self.flush()?;
                order
                    .encode(&mut *self.orders)
                    .context("a frame is too long")?
            }
        };
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        self.trap(NIC_ORDER).map(drop)
    }

    /// The reports. None if Dom0 has other work, and so must not wait.
    pub fn exchange(&mut self, mode: Mode) -> Result<Option<&[u8]>> {
        let length = self.trap(match mode {
            Mode::Fetch => NIC_FETCH,
            Mode::Wait => NIC_WAIT,
        })?;
        Ok(length.map(|length| &self.reports[..length]))
    }

    fn trap(&mut self, mode: u32) -> Result<Option<usize>> {
        let orders = &self.orders[..std::mem::take(&mut self.ordered)];
        match exchange_with_cards(orders, &mut self.reports, mode) {
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok(None),
            result => result
                .map(Some)
                .context("Xen's cards refused the daemon's orders"),
        }
    }
}
