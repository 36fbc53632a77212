//! The ring of one connected block device. It is the guest's to corrupt, and then gives no requests.

use std::io;

use vtsim_channel::{GrantCopier, Granted, Port, SharedMemory};
use vtsim_disk::blkif::{
    REQUEST_EVENT, REQUESTS_PRODUCED, RESPONSE_EVENT, RESPONSES_PRODUCED, Request, SLOT_BYTES,
    SLOTS, Segment, Status, slot_offset,
};
use vtsim_libxc::DomainId;

pub struct Ring {
    domain: u16,
    page: SharedMemory,
    pub port: Port,
    /// These two count as the ring's own counters do.
    taken: u32,
    answered: u32,
}

impl Ring {
    pub fn new(domain: DomainId, page: SharedMemory, port: Port) -> io::Result<Self> {
        Ok(Self {
            domain: domain.0.try_into().map_err(io::Error::other)?,
            page,
            port,
            taken: 0,
            answered: 0,
        })
    }

    /// The guest then notifies for its very next request, so that each has a stamp of its own.
    pub fn take_requests(&mut self, copier: &GrantCopier, device_bytes: u64) -> Vec<Request> {
        let mut requests = Vec::new();
        while self.taken.wrapping_sub(self.answered) < SLOTS && self.has_request() {
            let mut bytes = Vec::new();
            self.page
                .read(slot_offset(self.taken), SLOT_BYTES, &mut bytes);
            let fetch = |list| copier.read(&self.granted(&[list])).ok();
            let slot = bytes.first_chunk();
            requests.extend(slot.map(|slot| Request::decode(slot, device_bytes, fetch)));
            self.taken = self.taken.wrapping_add(1);
            self.page.store(REQUEST_EVENT, self.taken.wrapping_add(1));
        }
        requests
    }

    fn has_request(&self) -> bool {
        let waiting = self.page.load(REQUESTS_PRODUCED).wrapping_sub(self.taken);
        (1..=SLOTS).contains(&waiting)
    }

    /// Returns whether the guest wants to be notified of it.
    pub fn respond(&mut self, request: &Request, status: Status) -> bool {
        self.page
            .write(slot_offset(self.answered), &request.response(status));
        self.answered = self.answered.wrapping_add(1);
        self.page.store(RESPONSES_PRODUCED, self.answered);
        self.page.load(RESPONSE_EVENT) == self.answered
    }

    pub fn granted(&self, segments: &[Segment]) -> Vec<Granted> {
        let granted = |segment: &Segment| Granted {
            domain: self.domain,
            grant: segment.grant,
            offset: segment.offset,
            length: segment.length,
        };
        segments.iter().map(granted).collect()
    }
}
