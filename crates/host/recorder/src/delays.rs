//! Sums up the frames' delays for each sample period, for delays.csv.

use vtsim_plan::{FrameRecord, Span, VirtualTime};
use vtsim_results::tables::DelayRow;

/// The period that is open.
#[derive(Clone, Default)]
pub struct Delays {
    row: DelayRow,
    sum_ns: u128,
}

impl Delays {
    /// Returns the row of a period that this frame closes. A dropped frame has no time of its own,
    /// so it counts where the frames before it did, or when it was sent if that is later.
    pub fn add(&mut self, record: &FrameRecord, period: Span) -> Option<DelayRow> {
        let time = VirtualTime::as_nanos(record.received.unwrap_or(record.sent));
        let end_ns = time.max(1).next_multiple_of(period.as_nanos());
        let closed = (end_ns > self.row.time_ns).then(|| self.close()).flatten();
        let row = &mut self.row;
        row.time_ns = row.time_ns.max(end_ns);
        match record
            .received
            .map(|received| record.sent.until(received).as_nanos())
        {
            None => row.dropped += 1,
            Some(delay) => {
                row.min_ns = Some(row.min_ns.unwrap_or(delay).min(delay));
                row.max_ns = row.max_ns.max(Some(delay));
                row.delivered += 1;
                self.sum_ns += u128::from(delay);
            }
        }
        closed
    }

    pub fn close(&mut self) -> Option<DelayRow> {
        let Self { mut row, sum_ns } = std::mem::take(self);
        row.mean_ns = sum_ns
            .checked_div(row.delivered.into())
            .and_then(|mean| mean.try_into().ok());
        (row.delivered + row.dropped > 0).then_some(row)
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
        let cells = |it: DelayRow| {
            (
                it.time_ns,
                it.delivered,
                it.dropped,
                it.min_ns,
                it.mean_ns,
                it.max_ns,
            )
        };
        assert_eq!(
            rows.map(|row| row.map(cells)),
            [
                None,
                None,
                None,
                Some((100, 2, 1, Some(10), Some(20), Some(30)))
            ]
        );
        assert_eq!(
            delays.close().map(cells),
            Some((400, 0, 1, None, None, None))
        );
    }
}
