//! Sums up the frames' delays for each sample period, for delays.csv.

use vtsim_plan::{FrameRecord, Span, VirtualTime};

pub const COLUMNS: &str = "time_ns,delivered,dropped,min_ns,mean_ns,max_ns";
pub type Row = (u64, u64, u64, Option<u64>, Option<u128>, Option<u64>);

/// The period that is open.
#[derive(Default)]
pub struct Delays {
    end_ns: u64,
    delivered: u64,
    dropped: u64,
    range_ns: Option<(u64, u64)>,
    sum_ns: u128,
}

impl Delays {
    /// Returns the row of a period that this frame closes. A dropped frame has no time of its own,
    /// so it counts where the frames before it did, or when it was sent if that is later.
    pub fn add(&mut self, record: &FrameRecord, period: Span) -> Option<Row> {
        let time = VirtualTime::as_nanos(record.received.unwrap_or(record.sent));
        let end_ns = time.max(1).next_multiple_of(period.as_nanos());
        let closed = if end_ns > self.end_ns {
            self.close()
        } else {
            None
        };
        self.end_ns = self.end_ns.max(end_ns);
        match record
            .received
            .map(|received| record.sent.until(received).as_nanos())
        {
            None => self.dropped += 1,
            Some(delay) => {
                let (least, greatest) = self.range_ns.unwrap_or((delay, delay));
                self.range_ns = Some((least.min(delay), greatest.max(delay)));
                self.delivered += 1;
                self.sum_ns += u128::from(delay);
            }
        }
        closed
    }

    pub fn close(&mut self) -> Option<Row> {
        let Self {
            end_ns,
            delivered,
            dropped,
            range_ns,
            sum_ns,
        } = std::mem::take(self);
        let (least, greatest) = range_ns.unzip();
        (delivered + dropped > 0).then(|| {
            (
                end_ns,
                delivered,
                dropped,
                least,
                sum_ns.checked_div(delivered.into()),
                greatest,
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use vtsim_plan::InterfaceId;

    use super::*;

    #[test]
    fn each_period_with_frames_gets_one_row() {
        let mut delays = Delays::default();
        let rows =
            [(0, Some(10)), (50, None), (70, Some(100)), (310, None)].map(|(sent, received)| {
                let (sent, received) = (
                    VirtualTime::from_nanos(sent),
                    received.map(VirtualTime::from_nanos),
                );
                delays.add(
                    &FrameRecord {
                        from: InterfaceId(0),
                        to: InterfaceId(1),
                        bytes: 60,
                        sent,
                        received,
                        dropped: None,
                        is_broadcast: false,
                        is_marked: false,
                    },
                    Span::from_nanos(100),
                )
            });
        assert_eq!(
            rows,
            [
                None,
                None,
                None,
                Some((100, 2, 1, Some(10), Some(20), Some(30)))
            ]
        );
        assert_eq!(delays.close(), Some((400, 0, 1, None, None, None)));
    }
}
