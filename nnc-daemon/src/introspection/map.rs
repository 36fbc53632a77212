//! The page in which our driver says where its kernel keeps things: `card-driver/map.c`.

use vtsim_channel::ForeignFrames;

use super::memory::{KERNEL_ROOTS, Roots};

/// Declares the fields in the page's order.
macro_rules! map {
    ($($name:ident)*) => {
        /// The fields after `cpus` are offsets in the kernel's structures.
        #[derive(Clone, Copy)]
        pub struct Map {
            $(pub $name: u64,)*
        }

        impl Map {
            fn of(mut words: impl Iterator<Item = u64>) -> Option<Self> {
                Some(Self { $($name: words.next()?,)* })
            }
        }
    };
}

map! {
    buckets bucket_count namespaces cpu_offsets cpus
    socket_link state family local_port remote_port
    local_ipv4 remote_ipv4 local_ipv6 remote_ipv6
    cwnd ssthresh srtt bytes_acked retransmits
    namespace_link devices device_link qdisc
    queue_stats cpu_queue_stats drops
}

pub fn read(frames: &ForeignFrames, frame: u64) -> Option<(Roots, Map)> {
    let mut page = [[0; 8]; 2 * KERNEL_ROOTS];
    let mapped = frames.map_to_read(frame).ok()?;
    mapped.read_into(0, page.as_flattened_mut());
    let words = page.map(u64::from_le_bytes);
    let (roots, rest) = words.split_first_chunk()?;
    Some((Box::new(*roots), Map::of(rest.iter().copied())?))
}
