//! The requests that a guest puts in a block device's ring.

use vtsim_disk::blkif::{MAX_REQUEST_BYTES, Request, SLOT_BYTES, Status};

use crate::Target;

const DEVICE_BYTES: u64 = 8 << 20;

/// A slot, and then the page that an indirect request names.
pub const REQUESTS: Target = Target {
    name: "requests",
    check: |input| {
        let Some((slot, page)) = input.split_first_chunk::<SLOT_BYTES>() else {
            return false;
        };
        let request = Request::decode(slot, DEVICE_BYTES, |list| {
            page.get(..list.length.into()).map(Vec::from)
        });
        assert_eq!(request.response(Status::Done)[..8], slot[8..16]);
        let Ok(work) = request.work else {
            return false;
        };
        assert!(work.length() as usize <= MAX_REQUEST_BYTES);
        assert!(work.offset + u64::from(work.length()) <= DEVICE_BYTES);
        let mut segments = work.segments.iter();
        assert!(segments.all(|it| it.length > 0 && it.offset + it.length <= 4096));
        true
    },
    seeds: || {
        let page_of = |grant: u8| [grant, 0, 0, 0, 0, 7, 0, 0];
        let slot = |head: [u8; 4], rest: &[u8]| {
            let (id, sector) = (7_u64.to_le_bytes(), 16_000_u64.to_le_bytes());
            let mut slot = [&head[..], &[0; 4], &id, &sector, rest].concat();
            slot.resize(SLOT_BYTES, 0);
            slot
        };
        vec![
            slot([0, 2, 0, 0], &[page_of(1), page_of(2)].concat()),
            slot([3, 0, 0, 0], &[]),
            [slot([6, 1, 32, 0], &[]), page_of(3).repeat(32)].concat(),
        ]
    },
};
